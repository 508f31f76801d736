//! Site files and policies.
#![no_main]

use cops_pdp::policy::Policy;
use cops_pdp::tc::Plan;
use cops_pdp::xml::Document;
use netqsip::config::Site;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let file = "/nonexistent/site.xml".as_ref();
    let Ok(document) = Document::parse(file, input) else { return };
    if let Ok((policy, _)) = Policy::from_document(&document) {
        Plan::new(&policy, &[]).script();
    }
    // A SIP hop would be looked up in the DNS.
    if !format!("{:?}", document.children).contains("p:") {
        assert!(Site::from_document(file, &document).is_err_and(|problem| !problem.to_string().contains('\n')));
    }
});
