//! The ways in which a reply is damaged. Most leave it JSON, or little would be read.

use std::ops::Range;

use fastrand::Rng;

#[rustfmt::skip]
const VALUES: &[&str] = &[
    "null", "true", "false", "0", "6", "-1", "-50000", "5e4", "1e400", "1e-400", "50000.004",
    "49999.994", "79228162514264337593543950336", "[]", "{}", "[[]]", "[null]", r#""""#, r#"" ""#,
    r#""00""#, r#""04""#, r#""06""#, r#""006""#, r#""paid""#, r#"" PAID ""#, r#""unpaid""#,
    r#""not paid""#, r#""failed""#, r#""expired""#, r#""refunded""#, r#""SP000""#, r#""SP001""#,
    r#""SP009""#, r#""SP014""#, r#""USD""#, r#""50.000""#, r#""\u0000""#, r#""\ud800""#, r#""İé""#,
    r#""+262142-12-31 23:59:59""#, r#"{"code": "06"}"#, r#"{"code": 500}"#,
    r#"{"value": "50000"}"#,
];
#[rustfmt::skip]
const KEYS: &[&str] = &[
    "data", "status", "status_computed", "transaction_status", "code", "success", "error",
    "response_code", "amount", "currency", "id", "transaction_id", "failed_reason", "total",
];

/// One to three changes. `other` is a body to borrow from.
pub fn damage(rng: &mut Rng, mut http: u16, body: &str, other: &str) -> (u16, String) {
    let mut bytes = body.as_bytes().to_vec();
    for _ in 0..rng.usize(1..=3) {
        let (field, value) = some_field(rng, &bytes);
        let (anywhere, new_value) = (rng.usize(..=bytes.len()), rng.choice(VALUES).unwrap());
        let stretch = anywhere..(anywhere + rng.usize(..20)).min(bytes.len());
        let (before, key) = (field.start..field.start, &bytes[field.start..value.start]);
        let (borrowed_field, borrowed) = some_field(rng, other.as_bytes());
        let (place, new): (_, Vec<u8>) = match rng.u8(..16) {
            0..4 => (value, new_value.as_bytes().into()),
            4 => (value, other.as_bytes()[borrowed].into()),
            5 => (before, [&other.as_bytes()[borrowed_field], b","].concat()),
            6 | 7 => (before, [key, new_value.as_bytes(), b","].concat()),
            8 | 9 => (before, format!(r#""{}": {new_value},"#, rng.choice(KEYS).unwrap()).into()),
            10 => (field, br#""gone": 0"#.into()),
            11 => {
                let depth = 1 << rng.u8(..12);
                let nested = [&b"[".repeat(depth), &bytes[value.clone()], &b"]".repeat(depth)];
                (value, nested.concat())
            }
            12 => (stretch, Vec::new()),
            13 => (anywhere..(anywhere + 1).min(bytes.len()), vec![rng.u8(..)]),
            14 => (anywhere..bytes.len(), Vec::new()),
            _ => {
                http = rng.choice([200, 204, 302, 400, 401, 403, 404, 429, 500, 502]).unwrap();
                continue;
            }
        };
        bytes.splice(place, new);
    }
    (http, String::from_utf8_lossy(&bytes).into_owned())
}

/// Where some `"key": value` is, and its value. Both are empty if there is none.
fn some_field(rng: &mut Rng, bytes: &[u8]) -> (Range<usize>, Range<usize>) {
    let colons = Vec::from_iter((1..bytes.len()).filter(|at| bytes[at - 1..=*at] == *b"\":"));
    let Some(&colon) = rng.choice(&colons) else { return (0..0, 0..0) };
    let start = bytes[..colon - 1].iter().rposition(|byte| *byte == b'"').unwrap_or(0);
    let mut depth = 0;
    let length = bytes[colon + 1..].iter().position(|byte| {
        depth += i32::from(b"[{".contains(byte)) - i32::from(b"]}".contains(byte));
        depth < 0 || depth == 0 && *byte == b','
    });
    let end = length.map_or(bytes.len(), |length| colon + 1 + length);
    (start..end, colon + 1..end)
}
