//! The bytes of two sites' catalogues, with the applications of table 2 in the paper on SDPBloom.

use anyhow::Result;
use serde_json::json;

use super::apps::{App, lossless};
use super::{Outcome, Setup, progress};
use crate::admin::text::table;

/// The first site writes twenty topics. For the second: the paper's ratio of matched endpoints, its writers of other
/// topics, its readers of those twenty, and the paper's bytes without summaries and with them.
const CASES: [(f64, usize, usize, [u64; 2]); 4] = [
    (0.2, 16, 4, [67_412, 18_176]),
    (0.6, 10, 6, [60_192, 25_856]),
    (0.8, 4, 16, [66_812, 60_536]),
    (1.0, 0, 20, [69_832, 70_172]),
];
const TOPICS: usize = 20;

fn measure(setup: &Setup, catalogue: &str, writers: usize, readers: usize) -> Result<u64> {
    let mut rig = setup.rig(2)?;
    for place in &mut rig.sites {
        place.edit("<wan ", &format!("<wan catalogue=\"{catalogue}\" "))?;
    }
    let [near, far] = [App::at(&rig.sites[0])?, App::at(&rig.sites[1])?];
    let write = |app: &App, name: &str, count| {
        (0..count).map(|number| app.writer(&format!("{name}{number}"), lossless())).collect::<Result<Vec<_>>>()
    };
    let (written, _others) = (write(&near, "Topic", TOPICS)?, write(&far, "Other", writers)?);
    let _readers =
        (0..readers).map(|number| far.tally(&format!("Topic{number}"), lossless())).collect::<Result<Vec<_>>>()?;
    rig.start()?;
    written[..readers].iter().try_for_each(|writer| writer.wait_for_readers(1))?;
    // The last of a catalogue comes three seconds after a gateway's start.
    std::thread::sleep(std::time::Duration::from_secs(4));
    rig.sites.iter().map(|place| Ok(place.status()?.peers[0].catalogue_bytes)).sum()
}

pub fn run(setup: &Setup) -> Result<Outcome> {
    let mut results = Vec::new();
    for (ratio, writers, readers, paper) in CASES {
        progress(format_args!("A matching ratio of {ratio}"));
        results.push((
            ratio,
            [measure(setup, "all", writers, readers)?, measure(setup, "matching", writers, readers)?],
            paper,
        ));
    }
    let saving = |[without, with]: [u64; 2]| without as f64 / with as f64;
    let rows = results.iter().map(|(ratio, ours, paper)| {
        let [ours_saved, paper_saved] = [*ours, *paper].map(|bytes| format!("{:.2}", saving(bytes)));
        [format!("{ratio:.1}"), ours[0].to_string(), ours[1].to_string(), ours_saved, paper_saved]
    });
    let cases = results.iter().map(
        |(ratio, [without, with], _)| json!({"matching_ratio": ratio, "all_bytes": without, "matching_bytes": with}),
    );
    Ok(Outcome {
        text: table(["MATCHING RATIO", "BYTES WITHOUT", "WITH SUMMARIES", "SAVING", "THE PAPER'S"], rows),
        json: json!({"cases": Vec::from_iter(cases)}),
        html: None,
        holds: saving(results[0].1) >= saving(results[0].2),
    })
}
