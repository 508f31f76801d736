//! One session's life with SIP and COPS in the clear: register, set up, renegotiate, release.

use std::time::Duration;

use anyhow::{Context, Result};
use cops_pdp::pdp::Caller;
use cops_pdp::policy::Policy;
use cops_pdp::server::Server;
use cops_pdp::xml::Document;
use netns_testbed::wait_for;
use serde_json::json;
use tokio::runtime::Runtime;

use super::apps::{App, lossless};
use super::demo::POLICY;
use super::{Outcome, Place, Setup, ladder, progress};
use crate::admin::text::table;

const TOPIC: &str = "steer/out";
const PATIENCE: Duration = Duration::from_secs(10);

fn policy(text: &str) -> Result<Policy> {
    Ok(Policy::from_document(&Document::parse("policy.xml".as_ref(), text.as_bytes())?)?.0)
}

/// A policy server on the gateway's host, which it reaches over TCP.
fn serve_policy(place: &Place) -> Result<(tokio::runtime::Handle, Server)> {
    let (address, policy) = ((place.address.clone(), cops_pdp::cops::PORT), policy(POLICY)?);
    place.host.enter(|| {
        let runtime: Runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = runtime.block_on(tokio::net::TcpListener::bind(address))?;
        let (handle, server) = (runtime.handle().clone(), runtime.block_on(Server::start(policy, "wan0", false))?);
        let serving = server.clone();
        std::thread::spawn(move || {
            runtime.block_on(async {
                while let Ok((stream, from)) = listener.accept().await {
                    _ = stream.set_nodelay(true);
                    serving.accept(Box::new(stream), Caller { address: Some(from.ip()), name: None }).await;
                }
            })
        });
        Ok((handle, server))
    })
}

pub fn run(setup: &Setup) -> Result<Outcome> {
    progress("Two sites with a policy server each; tokyo is also the registrar");
    let mut rig = setup.rig(2)?;
    let [near, far] = [&rig.sites[0], &rig.sites[1]];
    near.add(&format!("<sip plain=\"{}:5060\" proxy=\"udp:{}\"/>", near.address, far.address))?;
    far.add(&format!("<sip plain=\"{}:5060\" registrar=\"true\"/>", far.address))?;
    let mut servers = Vec::new();
    for place in [near, far] {
        place.add(&format!("<policy server=\"{}\"/>", place.address))?;
        setup.capture.iter().try_for_each(|capture| capture.add(&place.host, "lo"))?;
        servers.push(serve_policy(place)?);
    }
    rig.sites[1].start()?;
    rig.sites[1].wait_until("the registrar", |_| rig.sites[1].log().contains("COPS > RPT"))?;
    rig.sites[0].start()?;

    let (near, mut steps, mut seen) = (&rig.sites[0], Vec::new(), 0);
    // A step has all messages up to the last of these.
    let mut step = |name: &'static str, place: &Place, last: &[&str]| -> Result<()> {
        progress(name);
        let rungs = wait_for(name, PATIENCE, || {
            let rungs = ladder::read(&place.log()).split_off(seen);
            let ends = last.iter().map(|message| rungs.iter().position(|rung| rung.message == *message));
            Some(rungs[..=ends.collect::<Option<Vec<_>>>()?.into_iter().max()?].to_vec())
        });
        let rungs = rungs.with_context(|| place.log())?;
        seen += rungs.len();
        steps.push((name, ladder::from_first(rungs)));
        Ok(())
    };
    step("Register", near, &["200 REGISTER", "RPT"])?;
    let (mut writer, reader) =
        (App::at(near)?.writer(TOPIC, lossless())?, App::at(&rig.sites[1])?.tally(TOPIC, lossless())?);
    step("Set up", near, &["ACK"])?;
    writer.wait_for_readers(1)?;
    writer.offer(200, 100, Duration::from_millis(100));
    let (runtime, server) = &servers[0];
    runtime.block_on(server.reload(policy(&POLICY.replace("512kbit", "1mbit"))?))?;
    step("Renegotiate", near, &["200 UPDATE"])?;
    writer.offer(200, 100, Duration::from_millis(100));
    reader.wait_for(writer.written, PATIENCE)?;
    let (written, delivered) = (writer.written, reader.get().samples);
    drop(writer);
    step("Release", near, &["200 BYE", "DRQ"])?;
    rig.sites[0].stop()?;
    step("Unregister", &rig.sites[0], &["200 REGISTER", "CC"])?;

    let time = |rungs: &[ladder::Rung]| rungs.iter().rfind(|rung| rung.message != "CC").map_or(0.0, |last| last.ms);
    let flows: String =
        steps.iter().map(|(name, rungs)| format!("\n{name}\n{}", ladder::draw(rungs, "paris", "tokyo"))).collect();
    let times =
        table(["STEP", "TIME"], steps.iter().map(|(name, rungs)| [name.to_string(), format!("{:.2} ms", time(rungs))]));
    let steps: Vec<_> =
        steps.iter().map(|(name, rungs)| json!({"name": name, "ms": time(rungs), "call_flow": rungs})).collect();
    let text = format!("{flows}\n{times}\n{delivered} of {written} samples were delivered.");
    Ok(Outcome {
        html: None,
        text,
        json: json!({"steps": steps, "written": written, "delivered": delivered}),
        holds: delivered == written,
    })
}
