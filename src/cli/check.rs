//! `netqsip check`

use std::path::Path;

use cops_pdp::policy::Policy;
use cops_pdp::xml::{Document, Problem};

use crate::config;

pub fn check(file: &Path) -> anyhow::Result<()> {
    let document = Document::read(file)?;
    let (kind, warnings) = match document.root.name.as_str() {
        "policy" => ("policy", Policy::from_document(&document)?.1),
        "netqsip" => ("site file", config::from_document(file, &document)?.1),
        _ if config::has_domain_routes(&document) => {
            ("file of domain routes", config::from_document(file, &document)?.1)
        }
        other => {
            return Err(document
                .root
                .problem(format!("the root element is <{other}>, not <netqsip>, <policy> or <dds>"))
                .into());
        }
    };
    for warning in warnings {
        eprintln!("{}", Problem { cause: format!("warning: {}", warning.cause), ..warning });
    }
    super::say(format_args!("{}: a valid {kind}", file.display()));
    Ok(())
}
