//! Answers a digest challenge (RFC 3261 section 22, RFC 8760).

use md5::{Digest, Md5};

use super::message::{Message, quoted, split_outside};

/// `request` with credentials for the first challenge that can be met. None if it has had some already, unless only
/// their nonce was stale. The caller gives it a new CSeq and branch.
pub fn authorise(
    request: &Message,
    response: &Message,
    user: &str,
    password: &str,
    client_nonce: &str,
) -> Option<Message> {
    let (asks, answers) = match response.code()? {
        401 => ("WWW-Authenticate", "Authorization"),
        407 => ("Proxy-Authenticate", "Proxy-Authorization"),
        _ => return None,
    };
    response.all(asks).find_map(|challenge| {
        let (_, fields) = challenge.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Digest"))?;
        let fields: Vec<_> = split_outside(fields, ',').into_iter().filter_map(|field| field.split_once('=')).collect();
        let field = |name: &str| {
            fields
                .iter()
                .find(|field| field.0.trim().eq_ignore_ascii_case(name))
                .map(|field| field.1.trim().trim_matches('"'))
        };
        let (realm, nonce, algorithm) = (field("realm")?, field("nonce")?, field("algorithm").unwrap_or("MD5"));
        let mut request = request.clone();
        if let Some(earlier) = request.remove_first(answers) {
            field("stale").filter(|stale| stale.eq_ignore_ascii_case("true") && !earlier.contains(nonce))?;
        }
        let hash = |text: String| -> Option<String> {
            let bytes = match algorithm.to_uppercase().as_str() {
                "MD5" => Md5::digest(text.as_bytes()).to_vec(),
                "SHA-256" => ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref().to_vec(),
                _ => return None,
            };
            Some(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
        };
        let (secret, target) =
            (hash(format!("{user}:{realm}:{password}"))?, hash(format!("{}:{}", request.method(), request.uri()))?);
        let protected = field("qop").is_some_and(|kinds| kinds.split(',').any(|kind| kind.trim() == "auth"));
        let salt = if protected { format!("{nonce}:00000001:{client_nonce}:auth") } else { nonce.to_owned() };
        let proof = hash(format!("{secret}:{salt}:{target}"))?;
        let mut fields =
            vec![("username", user), ("realm", realm), ("nonce", nonce), ("uri", request.uri()), ("response", &proof)];
        fields.extend(field("opaque").map(|opaque| ("opaque", opaque)));
        fields.extend(protected.then_some(("cnonce", client_nonce)));
        let fields: String = fields.iter().map(|(name, value)| format!("{name}={}, ", quoted(value))).collect();
        let protection = if protected { ", qop=auth, nc=00000001" } else { "" };
        Some(request.with(answers, format_args!("Digest {fields}algorithm={algorithm}{protection}")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_proof_is_that_of_rfc_2617_and_is_offered_once() {
        let request = Message::request("GET", "/dir/index.html").with("CSeq", "1 GET");
        let challenge =
            r#"Digest realm="testrealm@host.com", qop="auth,auth-int", nonce="dcd98b7102dd2f0e8b11d0f600bfb0c093""#;
        let response = request.reply(401).with("WWW-Authenticate", challenge);
        let second = authorise(&request, &response, "Mufasa", "Circle Of Life", "0a4f113b").unwrap();
        assert!(second.header("Authorization").unwrap().contains("6629fae49393a05397450978507c4ef1"));
        assert_eq!(authorise(&second, &response, "Mufasa", "Circle Of Life", "0a4f113b"), None);
    }
}
