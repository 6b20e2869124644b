//! What each kind of reply does to a row.

use crate::support::*;

#[tokio::test]
async fn every_documented_reply_gives_the_right_result() {
    let rig = Rig::new().await;
    let mut expected = Vec::new();
    for case in include_str!("../fixtures/replies.txt").split("\n== ").skip(1) {
        let (head, body) = case.split_once('\n').unwrap();
        let (request, result) = head.split_once(" => ").unwrap();
        let [kind, reference, http] = request.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{head}")
        };
        rig.track(&[(
            kind,
            reference,
            json!([{"http": http.parse::<u16>().unwrap(), "body": body}]),
        )])
        .await;
        expected.push(result);
    }
    rig.once().await;
    let query = "select status, review_reason, singapay_id, singapay_status, reported_amount, fee, finished_at, last_error
                 from reconciler.transactions order by id";
    assert_eq!(rig.lines(query).await, expected);
}

#[tokio::test]
async fn no_error_ends_a_transaction_and_a_later_success_does() {
    let mut rig = Rig::new().await;
    rig.set("singapay.timeout", "2s");
    let faults = [
        json!({"delay_ms": 60_000}),
        json!({"drip": true}),
        json!({"http": 500}),
        json!({"http": 502, "body": "<html>Bad Gateway</html>"}),
        json!({"http": 302, "headers": {"location": "/api/v1.1/access-token/b2b"}}),
        json!({"body": format!(r#"{{"padding": "{}"}}"#, "x".repeat(4 << 20))}),
        json!({"code": "SP001"}),
        json!({"code": "SP008"}),
        json!({"code": "SP009", "message": "Timeout"}),
        json!({"code": "SP777"}),
        json!("42"),
    ];
    // A lane of its own for each, so that they do not add up to an outage.
    for (index, fault) in faults.iter().enumerate() {
        rig.track(&[("disbursement", &format!("P{index:02}"), json!([fault, "success"]))]).await;
    }
    rig.sql("update reconciler.transactions set account_id = reference").await;
    rig.once().await;
    assert_eq!(
        rig.line(
            "select count(*) from reconciler.transactions where status = 'pending' and attempts = 1"
        )
        .await,
        "11"
    );
    assert_eq!(rig.events().await, ["P10 pending unknown_status reconciler"]);
    assert!(
        rig.line("select last_error from reconciler.transactions where reference = 'P05'")
            .await
            .contains("4 MiB")
    );

    rig.once_after("1 minute").await;
    assert_eq!(
        rig.line("select distinct status, review_reason, last_error from reconciler.transactions")
            .await,
        "success"
    );
}

#[tokio::test]
async fn an_error_code_does_not_hide_a_status() {
    let rig = Rig::new().await;
    rig.track(&[(
        "disbursement",
        "P",
        json!([{"code": "SP001", "http": 400, "status": "failed"}]),
    )])
    .await;
    rig.once().await;
    assert_eq!(
        rig.line("select status, failure_code, failure_reason from reconciler.transactions").await,
        "failed 51 Account closed"
    );
}

#[tokio::test]
async fn not_found_for_ever_is_one_flag_and_one_warning() {
    let rig = Rig::new().await;
    rig.sql(
        "insert into reconciler.transactions (kind, reference) values ('disbursement', 'GHOST')",
    )
    .await;
    let mut warnings = Vec::new();
    for span in ["0s", "10 minutes", "30 minutes", "2 days", "30 days"] {
        warnings.push(rig.once_after(span).await.events("needs_review").len());
    }
    assert_eq!(warnings, [0, 0, 1, 0, 0]);
    assert_eq!(rig.events().await, ["GHOST pending not_found reconciler"]);
    assert_eq!(rig.requests("inquiry").await.len(), 5);
}

#[tokio::test]
async fn a_success_for_something_else_is_flagged() {
    let rig = Rig::new().await;
    rig.track(&[
        ("disbursement", "CENT", json!([{"status": "success", "amount": "49999.99"}])),
        ("va", "DOLLAR", json!([{"status": "success", "currency": "USD"}])),
        ("card", "OTHER", json!([{"status": "success", "reference": "other"}])),
        ("card", "SILENT", json!([{"body": r#"{"response_code": "SP000", "data": {"transaction_id": "SILENT", "status": "success"}}"#}, "success"])),
    ])
    .await;
    assert_eq!(rig.once().await.events("needs_review").len(), 4);
    let mut expected = [
        "CENT pending amount_mismatch",
        "DOLLAR pending amount_mismatch",
        "OTHER pending reference_mismatch",
        "SILENT pending amount_missing",
    ];
    assert_eq!(rig.states().await, expected);

    rig.sql("update reconciler.transactions set amount = 49999.99 where reference = 'CENT'").await;
    rig.once_after("1 hour").await;
    (expected[0], expected[3]) = ("CENT success", "SILENT success");
    assert_eq!(rig.states().await, expected);
    assert_eq!(rig.requests("inquiry").await.len(), 6);
}

#[tokio::test]
async fn odd_references_arrive_whole_and_impossible_ones_are_flagged() {
    let rig = Rig::new().await;
    let odd = [
        "a/b?c=d#e",
        "it's \"quoted\"; drop table",
        " pesanan №7 ☕ ",
        "%2e%2e",
        "{account}",
        "line\nbreak\\",
    ];
    for reference in odd {
        rig.track(&[
            ("card", reference, json!(["success"])),
            ("disbursement", reference, json!(["success"])),
        ])
        .await;
    }
    rig.track(&[
        ("card", "..", json!([])),
        ("disbursement", &"x".repeat(65), json!([])),
        ("qris", "abc", json!([])),
    ])
    .await;
    let run = rig.once().await;

    assert_eq!(rig.lines("select status, review_reason, count(*) from reconciler.transactions group by 1, 2 order by 1").await, ["pending invalid 3", "success 12"]);
    let asked = rig.requests("inquiry").await;
    assert!(
        asked.len() == 12 && asked.iter().all(|seen| odd.contains(&seen.reference.as_str())),
        "{asked:?}"
    );
    assert!(run.stderr.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
}

#[tokio::test]
async fn nothing_unneeded_or_unreadable_blocks_a_settlement() {
    let rig = Rig::new().await;
    let nested = format!("{}{}", "[".repeat(500), "]".repeat(500));
    let body = format!(
        r#"{{"response_code": "SP000", "response_message": 7, "data": {{"reference_number": "P", "transaction_id": "a\u0000\ud800",
            "transaction_status": {{"code": "06"}}, "bank": 1, "\ud800": {nested}, "fee": {{"value": "1e999"}},
            "processed_timestamp": "99999999999999999", "failed_code": [], "failed_reason": "\u0000\u001b[2J'); --{}"}}}}"#,
        "é".repeat(100_000)
    );
    rig.track(&[("disbursement", "P", json!([{"body": body}]))]).await;
    rig.once().await;
    assert_eq!(
        rig.line(
            "select status, fee, finished_at, left(failure_reason, 20) from reconciler.transactions"
        )
        .await,
        r"failed \u{0}\u{1b}[2J'); --"
    );
}

#[tokio::test]
async fn qris_payout_options_are_sent_or_flagged() {
    let rig = Rig::new().await;
    rig.track_paid("qris_payout", "Q", 3).await;
    rig.sql(
        r#"update reconciler.transactions set options = '{"scope": "acquirer"}' where reference = 'Q1';
           update reconciler.transactions set options = '{"scope": "bank"}' where reference = 'Q2'"#,
    )
    .await;
    rig.once().await;
    assert_eq!(rig.states().await, ["Q1 success", "Q2 pending invalid", "Q3 success"]);
    let mut scopes: Vec<_> =
        rig.requests("inquiry").await.into_iter().filter_map(|seen| seen.scope).collect();
    scopes.sort();
    assert_eq!(scopes, ["acquirer", "issuer"]);
}

#[tokio::test]
async fn either_va_route_is_found_at_the_next_check_and_remembered() {
    let rig = Rig::new().await;
    for (route, first, second) in [("transactions", "A", "B"), ("va-transactions", "C", "D")] {
        rig.scenario(json!({"gateway": {"va_route": route}})).await;
        rig.track_paid("va", first, 1).await;
        let before = rig.requests("inquiry").await.len();
        rig.once().await;
        assert_eq!(rig.requests("inquiry").await.len(), before + 1);
        rig.once_after("10s").await;
        rig.once_after("10s").await;

        rig.track_paid("va", second, 1).await;
        rig.once().await;
        assert!(
            rig.requests("inquiry")
                .await
                .last()
                .unwrap()
                .target
                .starts_with(&format!("/api/v1.0/{route}/"))
        );
    }
    assert_eq!(
        rig.lines("select status, attempts from reconciler.transactions order by id").await,
        ["success 2", "success 1", "success 3", "success 1"]
    );
}

#[tokio::test]
async fn a_va_route_that_fails_otherwise_does_not_keep_a_row() {
    let rig = Rig::new().await;
    rig.track(&[("va", "V", json!([{"http": 404}, {"http": 422}, "success"]))]).await;
    for _ in 0..3 {
        rig.once_after("1 minute").await;
    }
    let routes: Vec<_> = rig
        .requests("inquiry")
        .await
        .iter()
        .map(|seen| seen.target.contains("va-transactions"))
        .collect();
    assert_eq!((routes, rig.states().await), (vec![true, false, true], vec!["V success".into()]));
}

#[tokio::test]
async fn a_missing_route_is_a_failed_request_and_never_a_missing_transaction() {
    let rig = Rig::new().await;
    let page = json!({"http": 404, "body": "<html><h1>404 Not Found</h1></html>"});
    rig.track(&[
        ("disbursement", "HTML", json!([page])),
        ("card", "SP014", json!([{"http": 404, "code": "SP014"}])),
        ("qris_payout", "V1", json!([{"http": 404, "message": "Not found"}])),
        ("qris", "1", json!([page])),
        ("va", "NEITHER", json!([page])),
        ("ewallet", "2", json!([{"http": 404, "message": "Transaction not found"}])),
    ])
    .await;
    for _ in 0..3 {
        rig.once_after("1 hour").await;
    }
    let found =
        "select review_reason, left(last_error, 13) from reconciler.transactions order by id";
    assert_eq!(
        rig.lines(found).await,
        [&["no such route"; 5][..], &["not_found Singapay has "]].concat()
    );
    assert!(rig.cli(&["show", "2"]).await.ok().says("does not prove that a payout was not sent"));
}

#[tokio::test]
async fn a_va_takes_a_missing_route_as_the_cue_for_its_other() {
    let rig = Rig::new().await;
    rig.sql("update reconciler.fleet set va_route = 'va-transactions'").await;
    rig.track(&[("va", "V", json!([{"http": 404, "code": "SP014"}, "success"]))]).await;
    rig.once().await;
    rig.once_after("5 seconds").await;
    assert_eq!(rig.states().await, ["V success"]);
    assert!(rig.requests("inquiry").await[1].target.starts_with("/api/v1.0/transactions/"));
}

#[tokio::test]
async fn an_account_that_singapay_does_not_know_is_paused_and_fails_check() {
    let mut rig = Rig::new().await;
    let unknown = json!({"http": 404, "message": "Account not found."});
    rig.scenario(json!({"faults": [{"account": "GONE", "reply": unknown}]})).await;
    assert!(rig.cli(&["check"]).await.ok().says("ok    account MAIN"));
    rig.set("singapay.account_id", "GONE");
    rig.cli(&["check"]).await.failed(1, "FAIL  account GONE: no such account");

    rig.track_paid("disbursement", "P", 1).await;
    let run = rig.cli(&["run", "--once"]).await;
    assert_eq!(run.events("paused")[0]["cause"], "account_refused");
}

#[tokio::test]
async fn only_a_repeated_rejection_is_invalid() {
    let rig = Rig::new().await;
    let (bare, coded) = (json!({"http": 400}), json!({"http": 422, "code": "SP018"}));
    rig.track(&[
        ("qris", "1", json!([bare, "success"])),
        ("qris", "2", json!([bare])),
        ("disbursement", "A", json!([coded, "pending", coded, "success"])),
        ("disbursement", "B", json!([coded])),
    ])
    .await;
    for _ in 0..4 {
        rig.once_after("2 hours").await;
    }
    assert_eq!(
        rig.states().await,
        ["1 success", "2 pending invalid", "A success", "B pending invalid"]
    );
    assert_eq!(rig.requests("inquiry").await.len(), 10);
}
