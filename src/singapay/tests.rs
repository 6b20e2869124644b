use std::time::{Duration, SystemTime};

use proptest::prelude::*;
use reqwest::StatusCode;
use serde_json::{Value, json};
use strum::VariantArray;

use super::*;
use crate::model::{
    answer::{Answer, Record},
    kind::{Kind, VaRoute},
    status::Status,
    testing::*,
    transaction::AccountId,
};

fn reply(status: u16, body: impl ToString) -> Reply {
    Reply {
        status: StatusCode::from_u16(status).unwrap(),
        body: body.to_string(),
        ..Reply::default()
    }
}

fn read(kind: Kind, fields: &str) -> Record {
    let ids = r#""transaction_id": "REF-1", "reference_number": "REF-1", "id": "REF-1""#;
    let body = format!(r#"{{"response_code": "SP000", "data": {{{ids}, {fields}}}}}"#);
    match read_answer(&reply(200, body), &pending(kind).terms) {
        Ok(Answer::Record(record)) => record,
        other => panic!("{fields}: {other:?}"),
    }
}

#[test]
fn the_signature_takes_jakartas_date() {
    let sign = |time: &str| token::signature("id", "secret", time.parse().unwrap());
    assert_eq!(sign("2026-03-01T17:00:00Z"), sign("2026-03-02T16:59:59Z"));
    assert_ne!(sign("2026-03-01T17:00:00Z"), sign("2026-03-01T16:59:59Z"));
    // printf id_secret_20260302 | openssl dgst -sha512 -hmac secret
    assert!(sign("2026-03-01T17:00:00Z").starts_with("42f3fbcf281dc415246fbd9f0f965f9c"));
}

#[test]
fn every_payout_code_has_its_status() {
    use Status::*;
    let statuses = [Success, Pending, Pending, Pending, Refunded, Cancelled, Failed, Failed];
    for code in 0..10 {
        let record =
            read(Kind::Disbursement, &format!(r#""transaction_status": {{"code": "0{code}"}}"#));
        assert_eq!(record.status, statuses.get(code).copied());
    }
    assert_eq!(read(Kind::Disbursement, r#""transaction_status": {"code": 0}"#).status, None);
}

#[test]
fn the_two_status_words_are_read_together() {
    use Status::*;
    for (plain, computed, status) in [
        ("SETTLED", "", Some(Success)),
        ("Processing", "", Some(Pending)),
        ("canceled", "", Some(Cancelled)),
        ("open", "expired", Some(Expired)),
        ("paid", "expired", Some(Success)),
        ("expired", "paid", Some(Success)),
        ("failed", "paid", None),
        ("open", "frozen", None),
        ("frozen", "expired", None),
    ] {
        let fields =
            format!(r#""status": "{plain}", "status_computed": "{computed}", "is_expired": true"#);
        assert_eq!(read(Kind::Qris, &fields).status, status, "{plain}/{computed}");
    }
}

#[test]
fn amounts_fees_and_times_come_in_many_spellings() {
    for figure in
        ["75000", "75000.0", "7.5e4", r#""75000.00""#, r#"{"value": "75000", "currency": "idr"}"#]
    {
        let record = read(Kind::Va, &format!(r#""status": "paid", "amount": {figure}"#));
        assert_eq!(
            (record.report.reported_amount, record.foreign_currency),
            (Some(amount("75000")), None),
            "{figure}"
        );
    }
    for fees in [r#"[{"amount": "0.10"}, {"amount": 0.2}]"#, r#"{"amount": {"value": "0.3"}}"#] {
        assert_eq!(
            read(Kind::Va, &format!(r#""status": "paid", "fees": {fees}"#)).report.fee,
            Some(amount("0.3"))
        );
    }
    let finished = |time| {
        read(Kind::Va, &format!(r#""status": "paid", "processed_timestamp": {time}"#))
            .report
            .finished_at
    };
    for time in [
        r#""1780000000000""#,
        "1780000000",
        r#""2026-05-28T20:26:40.000000Z""#,
        r#""2026-05-29 03:26:40""#,
    ] {
        assert_eq!(finished(time), Some(at(0)), "{time}");
    }
    for time in [r#""""#, "null", "0", "[]", r#""soon""#, "99999999999999999"] {
        assert_eq!(finished(time), None, "{time}");
    }
}

#[test]
fn a_field_that_is_repeated_cannot_hide_a_doubt() {
    let twice = r#""status": "paid", "status": "open", "status_computed": "expired""#;
    assert_eq!(read(Kind::Qris, twice).status, None);
    let twice = r#""status": "paid", "amount": {"value": 1, "currency": "IDR", "currency": "USD"}"#;
    assert_eq!(read(Kind::Va, twice).foreign_currency.unwrap().as_str(), "USD");
}

#[test]
fn a_failure_reason_keeps_no_name_or_number() {
    let fields = r#""transaction_status": {"code": "06"}, "bank": {"account_name": "Toko Contoh"},
        "failed_reason": "Rekening 9900112233 a.n. TOKO CONTOH ditutup""#;
    let reason = read(Kind::Disbursement, fields).report.failure_reason.unwrap();
    assert_eq!(reason.as_str(), "Rekening [number] a.n. [name] ditutup");
}

#[test]
fn the_body_decides_what_went_wrong() {
    let final_data = json!({"reference_number": "REF-1", "transaction_status": {"code": "06"}});
    let v1 = |code: u16, message: &str| json!({"success": false, "error": {"code": code, "message": message}});
    for (status, body, fault) in [
        (200, v1(401, "sign in"), "unauthorized"),
        (200, v1(429, "slow down"), "rate_limited"),
        (403, v1(403, "IP 192.0.2.7 is not allowed."), "ip_not_allowed"),
        (403, v1(403, "Access denied: bad face"), "forbidden"),
        (400, json!("Bad Request"), "unavailable"),
        (404, json!("Not Found"), "no_route"),
        (404, v1(404, "Not found"), "no_route"),
        (404, json!({"response_code": "SP014"}), "no_route"),
        (404, v1(404, "Account not found."), "account_refused"),
        (200, v1(404, "Merchant Account Not Found"), "account_refused"),
        (403, json!({"response_code": "SP403"}), "account_refused"),
        (200, json!({"response_code": "SP009", "data": final_data}), "not_found"),
        (200, json!({"response_code": "SP777", "data": final_data}), "unexpected"),
        (200, json!({"success": false, "data": final_data}), "unavailable"),
        (
            200,
            json!({"response_code": "SP000", "data": {"transaction_status": {"code": "06"}}}),
            "unexpected",
        ),
    ] {
        let found =
            read_answer(&reply(status, &body), &pending(Kind::Disbursement).terms).unwrap_err();
        assert_eq!(<&str>::from(found), fault, "{body}");
    }
}

#[test]
fn only_singapays_own_404_says_that_a_v1_transaction_is_missing() {
    let v1 = |message| json!({"success": false, "error": {"code": 404, "message": message}});
    for (body, fault) in [
        (v1("Transaction not found"), "not_found"),
        (v1("Virtual account not found"), "not_found"),
        (v1("Account not found."), "account_refused"),
        (v1("The route api/v1.0/x could not be found."), "no_route"),
        (json!({"message": "Not Found"}), "no_route"),
    ] {
        let found = read_answer(&reply(404, &body), &pending(Kind::Qris).terms).unwrap_err();
        assert_eq!(<&str>::from(found), fault, "{body}");
    }
}

#[test]
fn retry_after_is_seconds_or_a_date() {
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(784_111_770);
    for (value, seconds) in
        [("7", Some(7)), ("Sun, 06 Nov 1994 08:49:37 GMT", Some(7)), ("-1", None), ("soon", None)]
    {
        assert_eq!(client::retry_after(value, now), seconds.map(Duration::from_secs), "{value}");
    }
}

#[test]
fn a_reference_never_changes_the_route() {
    let path = |reference: &str| {
        let mut terms = pending(Kind::Card).terms;
        terms.reference = reference.into();
        Request::inquiry(&terms, &AccountId("A".into()), VaRoute::default())
            .ok()
            .map(|request| request.path)
    };
    assert_eq!(path("../x?%2e").unwrap(), "/api/v2.0/card/A/inquiry-status/..%2Fx%3F%252e");
    assert_eq!([path(".."), path("."), path(""), path(&"x".repeat(256))], [None, None, None, None]);
}

#[test]
fn every_paging_shape_is_read() {
    let entries = json!([{"transaction_id": 1, "va_number": 8800, "status": "paid"}]);
    let more = |mut body: Value| {
        body["data"] = entries.clone();
        read_page(&reply(200, body), Kind::VaNumber, 2).map(|page| page.more)
    };
    assert_eq!(more(json!({"pagination": {"currentPage": 2, "totalPages": 3}})), Ok(Some(true)));
    assert_eq!(more(json!({"pagination": {"total": 51, "per_page": "25"}})), Ok(Some(true)));
    assert_eq!(more(json!({"meta": {"pagination": {"total_pages": 2}}})), Ok(Some(false)));
    assert_eq!(more(json!({})), Ok(None));
    assert!(more(json!({"pagination": {"current_page": 1}})).is_err());
}

/// JSON made of the keys and values that the readers look for, in arbitrary places.
fn plausible_json() -> impl Strategy<Value = String> {
    let keys: &[&str] = &[
        "data",
        "status",
        "status_computed",
        "transaction_status",
        "code",
        "amount",
        "net_amount",
        "value",
        "currency",
        "fees",
        "fee",
        "processed_timestamp",
        "failed_reason",
        "bank",
        "account_name",
        "pagination",
        "total",
        "per_page",
        "error",
        "message",
        "expires_in",
        "access_token",
        r"\ud800",
    ];
    let words: &[&str] = &[
        "null",
        "true",
        "0",
        "-1",
        "1e400",
        "1e-400",
        "1e28",
        "79228162514264337593543950335",
        "-9223372036854775808",
        r#""00""#,
        r#""06""#,
        r#""paid""#,
        r#""failed""#,
        r#""\u0000""#,
        r#""\udc00""#,
        r#""""#,
        r#""é.é""#,
        r#""+262142-12-31 23:59:59""#,
        r#""-262143-01-01 00:00:00""#,
        r#""1e99999999999""#,
    ];
    let leaf = prop_oneof![
        3 => prop::sample::select(words).prop_map(String::from),
        1 => any::<String>().prop_map(|text| json!(text).to_string()),
        1 => any::<i64>().prop_map(|number| number.to_string()),
    ];
    let fields = move |value: BoxedStrategy<String>| {
        let field = (prop::sample::select(keys), value)
            .prop_map(|(key, value)| format!(r#""{key}":{value}"#));
        prop::collection::vec(field, 1..9).prop_map(|fields| fields.join(","))
    };
    let value = leaf.prop_recursive(2, 24, 4, move |inner| {
        prop_oneof![
            fields(inner.clone()).prop_map(|fields| format!("{{{fields}}}")),
            prop::collection::vec(inner, 0..3).prop_map(|items| format!("[{}]", items.join(","))),
        ]
    });
    let ids = r#""id":"REF-1","transaction_id":"REF-1","reference_number":"REF-1","va_number":1"#;
    (fields(value.boxed()), 0..3).prop_map(move |(fields, shape)| match shape {
        0 => format!("{{{fields}}}"),
        1 => format!(r#"{{"data":{{{ids},{fields}}}}}"#),
        _ => format!(r#"{{"data":[{{{ids},{fields}}}]}}"#),
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_reply_panics_a_reader_or_yields_what_cannot_be_stored(
        status in prop_oneof![3 => Just(200), 1 => 100..600u16],
        body in prop_oneof![5 => plausible_json(), 1 => any::<String>()],
    ) {
        let reply = reply(status, body);
        let _ = read_token(&reply);
        for kind in Kind::VARIANTS {
            let answer = read_answer(&reply, &pending(*kind).terms).map(|answer| answer.evidence());
            let page = read_page(&reply, *kind, 1).map(|page| page.entries);
            let stored = json!([answer.ok(), page.ok()]).to_string();
            prop_assert!(!stored.replace(r"\\", "").contains(r"\u0000"), "{}", stored);
        }
    }
}
