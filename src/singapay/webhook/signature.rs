//! The form in which a webhook's body is hashed, and its signature.

use ring::{digest, hmac};
use serde_json::Value;

use crate::model::webhook::Body;

/// Handlers hash the body as PHP writes it with its keys sorted, or as it came. This is both, for
/// a value with no empty object and no fraction.
pub(super) fn normalised(mut value: Value) -> Body {
    value.sort_all_objects();
    Body(value.to_string().replace('\u{2028}', r"\u2028").replace('\u{2029}', r"\u2029"))
}

/// The header `X-Signature`.
pub fn sign(
    secret: &str,
    path_and_query: &str,
    token: &str,
    body: &Body,
    timestamp: i64,
) -> String {
    let hash = hex::encode(digest::digest(&digest::SHA256, body.0.as_bytes()));
    let signed = format!("POST:{path_and_query}:{token}:{hash}:{timestamp}");
    hex::encode(hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA512, secret.as_bytes()),
        signed.as_bytes(),
    ))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn signatures_are_those_that_php_computes() {
        let amount = json!({"value": "75000.00", "currency": "IDR"});
        let paid = json!({"transaction": {"reff_no": "ORD/7", "amount": amount}});
        let data = json!({"sum": 0.1 + 0.2, "name": "Kafé", "meta": [], "fee": 4000.1});
        for (path, body, signature) in [
            (
                "/hooks/singapay",
                json!({"status": 200, "event": "va-transaction", "data": paid}),
                "01734268011b8f0e735999e7d9ca5a149b4e07806d6a661cfbb88a7258bc81d2\
                 5154be2e36f00370481efa808bffbcd5687db544fa858462973fffadad55cf6c",
            ),
            (
                "/hooks/singapay?shop=2",
                json!({"event": "x", "data": data}),
                "dbc4670dadf9258582c38a1b7cf6f8f9184ee2f1361d8ef1da95f80a33e39656\
                 a3a9b587dc19ead939a044ee440d982fb3ebe8bf304940c956102fccbc065d27",
            ),
        ] {
            let body = normalised(body);
            let signed = sign("example-secret", path, "example-token", &body, 1_790_000_000);
            assert_eq!(signed, signature);
        }
    }
}
