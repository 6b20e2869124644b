//! The operator's commands, on many rows and on rows with hostile text.

use std::fs;

use crate::{
    sources::{theirs, with_payments},
    support::*,
};

const HOSTILE: &str = "=1+1\x1b[2J";

/// Three payouts that were paid short, and one that was paid in full.
async fn with_flags() -> Rig {
    let rig = with_payments(4).await;
    rig.sql("update payments set total = '60000', made = '2026-03-04 23:30+07' where id < 4").await;
    rig.sql(format!(
        "update payments set ref = '{HOSTILE}', made = '2026-03-05 00:30+07' where id = 3"
    ))
    .await;
    rig.once().await;
    rig
}

fn results(run: &Finished) -> Vec<String> {
    let line = |it: &Value| format!("{} {}", it["source_key"], it["result"]).replace('"', "");
    let mut lines = Vec::from_iter(run.json().as_array().unwrap().iter().map(line));
    lines.sort();
    lines
}

#[tokio::test]
async fn a_bulk_command_only_prints_until_it_is_confirmed_and_then_reports_each_row() {
    let rig = with_flags().await;
    let resolve = async |more: &[&str]| {
        rig.cli(&[&["resolve", "--status", "success", "--note", "agreed"], more].concat()).await
    };
    let preview = resolve(&["--review", "amount_mismatch"]).await.ok();
    assert!(
        preview.says("Selected: 3.") && preview.says(r"=1+1\u{1b}[2J") && !preview.says("\x1b")
    );
    let sweep = ["resolve", "--kind", "disbursement", "--status", "failed", "--note", "x", "--yes"];
    assert!(rig.cli(&sweep).await.ok().says("Done: 0. Left: 3."));
    assert_eq!(theirs(&rig).await, ["open 0", "open 0", "open 0", "paid 1"]);

    let lock =
        rig.holding("select from reconciler.transactions where source_key = '2' for update").await;
    let run =
        resolve(&["--review", "amount_mismatch", "--until", "2026-03-04", "--yes", "--json"]).await;
    assert_eq!(results(&run.failed(1, "1 of them failed")), ["1 done", "2 failed"]);
    drop(lock);
    assert!(
        !resolve(&["--kind", "disbursement", "--review", "amount_mismatch", "--yes"])
            .await
            .ok()
            .says("\x1b")
    );
    assert_eq!(theirs(&rig).await, ["paid 1"; 4]);
    assert_eq!(
        rig.line("select count(*) from reconciler.events where evidence ->> 'note' = 'agreed'")
            .await,
        "3"
    );

    let due = "select count(next_check_at) from reconciler.transactions";
    for (more, count) in [(&[][..], "0"), (&["--yes"], "2")] {
        let run =
            rig.cli(&[&["recheck", "--since", "2026-03-04T17:00Z"], more].concat()).await.ok();
        assert_eq!((rig.line(due).await.as_str(), run.says("\x1b")), (count, false));
    }
    for (arguments, error) in [
        (&["resolve", "--review", "--status", "failed", "--yes"][..], "--note"),
        (&["recheck", "--yes"], "give a reference"),
        (&["recheck", "R1", "--review"], "not both"),
        (&["resend", "--since", "04/03/2026"], "write 2026-03-04"),
        (&["list", "--since", "2026-03-06", "--until", "2026-03-04"], "is after"),
        (&["show"], "give a reference"),
    ] {
        rig.cli(arguments).await.failed(2, error);
    }
}

#[tokio::test]
async fn a_bulk_decision_does_not_overrule_singapay_about_the_money() {
    let rig = with_payments(1).await;
    rig.sql("alter table payments add check (state <> 'paid')").await;
    rig.once().await;
    let run = rig.cli(&["resolve", "--review", "--status", "failed", "--note", "x", "--yes"]).await;
    assert!(run.ok().says("Singapay says success"));
    assert_eq!(
        (rig.states().await, theirs(&rig).await),
        (vec!["R1 success write_failed".into()], vec!["open 0".into()])
    );
}

#[tokio::test]
async fn show_finds_a_row_by_any_name_and_status_counts_flags_by_age() {
    let rig = with_flags().await;
    rig.sql(
        "update payments set ref = 'PAYOUT-1001', total = '50000', state = 'open' where id = 1",
    )
    .await;
    rig.once_after("3 days").await;
    let id = rig.line("select id from reconciler.transactions where reference = 'R2'").await;
    for arguments in [&["--id", &id][..], &["2"], &["r2"]] {
        assert!(
            rig.cli(&[&["show"], arguments].concat()).await.ok().says("disbursement R2: pending")
        );
    }
    for near in ["PAYOUT-1010", "out-1001"] {
        rig.cli(&["show", near]).await.failed(1, "PAYOUT-1001");
    }
    assert!(!rig.cli(&["show", "=1+1"]).await.failed(1, "come near").says("\x1b"));
    rig.cli(&["resolve", "r2", "--status", "failed", "--note", "x"]).await.failed(1, "come near");

    let flagged = rig.cli(&["list", "--review"]).await.ok();
    assert!(
        flagged.says("REPORTED") && flagged.says("Rp 60.000  Rp 50.000") && !flagged.says("\x1b")
    );
    let flags = &rig.cli(&["status", "--json"]).await.ok().json()["flags"][0];
    assert_eq!(
        (&flags["reason"], &flags["under_a_week"], &flags["under_a_day"]),
        (&json!("amount_mismatch"), &json!(3), &json!(0))
    );
    assert!(rig.cli(&["status"]).await.ok().says("1 TO 7 DAYS"));
}

#[tokio::test]
async fn a_file_has_every_row_that_matches() {
    let rig = with_flags().await;
    rig.track_paid("card", "C", 2500).await;
    let path = rig.folder.path().join("rows.csv");
    let write = async |more: &[&str]| {
        rig.cli(&[&["list", "--output", path.to_str().unwrap()], more].concat()).await.ok();
        fs::read_to_string(&path).unwrap()
    };
    assert_eq!(write(&[]).await.lines().count(), 1 + 2504);
    let csv = write(&["--since", "2026-03-05", "--until", "2026-03-05"]).await;
    let row = csv.lines().nth(1).unwrap();
    assert!(
        row.contains(r",'=1+1\u{1b}[2J,")
            && row.contains(",60000,50000.00,1000.50,2026-03-05 00:30:00,"),
        "{csv}"
    );
    assert_eq!(csv.lines().count(), 2);
}

#[tokio::test]
async fn an_account_has_the_rows_that_name_it_and_those_that_default_to_it() {
    let rig = Rig::new().await;
    rig.sql(
        "insert into reconciler.transactions (kind, reference, amount, account_id) values
             ('card', 'A', 1, null), ('card', 'A', 2, 'OTHER'), ('card', 'B', 3, ' OTHER '),
             ('card', 'C', 4, ''), ('card', 'D', 5, null), ('card', 'D', 6, 'MAIN')",
    )
    .await;
    for (account, count) in [("MAIN", 4), ("OTHER", 2)] {
        let run = rig.cli(&["recheck", "--kind", "card", "--account", account]).await.ok();
        assert!(run.says(&format!("Selected: {count}.")), "{run:?}");
    }
    for (reference, account, amount) in [("A", "MAIN", 1), ("B", "OTHER", 3)] {
        let run = rig.cli(&["show", reference, "--account", account]).await.ok();
        assert!(run.says(&format!("Rp {amount}")), "{run:?}");
    }
    let resolve = ["resolve", "D", "--account", "MAIN", "--status", "failed", "--note", "x"];
    rig.cli(&resolve).await.failed(1, "2 transactions match");
    for narrower in [["--account", "OTHER"], ["--kind", "qris"]] {
        let run = rig.cli(&[&["recheck", "C"], &narrower[..]].concat()).await;
        assert!(!run.failed(1, "no transaction matches").says("never tracked"));
    }
}
