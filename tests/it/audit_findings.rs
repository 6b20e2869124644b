//! A finding's life, and the forms in which the report comes.

use std::{fs, io::Read};

use crate::support::{day::*, shop::*, *};

#[tokio::test]
async fn a_finding_keeps_its_id_closes_by_itself_and_an_acceptance_lapses() {
    let (mut shop, mut day) = (Shop::open().await, Day::ago(3));
    let forged = day.both(LINK, 100.0, "SUKSES", "");
    let short = day.both("ewallet", 200.0, "MENUNGGU", "success");
    day.send(&shop).await;
    let first = day.audit(&shop).await.failed(3, "").json();
    let id = |index: usize| first["findings"][index]["id"].to_string();
    assert_eq!(shop.cli(&["status", "--json"]).await.ok().json()["findings_open"], 2);
    assert!(shop.cli(&["status"]).await.ok().says("`audit --open` shows them"));
    assert!(shop.cli(&["show", &forged]).await.ok().says("not_paid_at_singapay"));

    // The daemon settles the one, and a person accepts the other.
    shop.once().await;
    shop.cli(&["audit", "accept", &id(0), "--note", "paid in cash", "--by", "finance"]).await.ok();
    let report = day.audit(&shop).await.ok().json();
    assert_eq!(
        (report["accepted"][0]["id"].to_string(), &report["accepted"][0]["note"]),
        (id(0), &json!("paid in cash"))
    );
    shop.cli(&["audit", "accept", &id(1), "--note", "x"]).await.failed(1, "it has closed");
    assert!(shop.cli(&["audit", "--open"]).await.ok().says("No finding is open"));

    shop.sql("update orders set total = 60000").await;
    let report = day.audit(&shop).await.failed(3, "amount_differs").json();
    assert_eq!(report["findings"][0]["id"].to_string(), id(0));
    shop.cli(&["audit", "--open"]).await.failed(3, &short);

    shop.set("retention.keep", "1d");
    shop.sql("update reconciler.transactions set settled_at = now() - interval '2 days', revision = revision + 1").await;
    shop.once().await;
    assert_eq!(shop.states().await, [format!("{short} success")]);
    shop.sql("update reconciler.findings set closed_at = now()").await;
    shop.once().await;
    assert_eq!(shop.states().await.len(), 0);
}

#[tokio::test]
async fn a_payout_that_was_in_flight_is_found_once_it_has_failed() {
    let (mut shop, mut day) = (Shop::open().await, Day::ago(3));
    shop.set("polling.review_after", "4d");
    let payout = day.both("disbursement", 100.0, "SUKSES", "pending");
    day.send(&shop).await;
    assert!(day.audit(&shop).await.ok().says("in_flight"));
    day.entry("disbursement", &payout, 100.0, "failed");
    day.send(&shop).await;
    assert_eq!(
        findings(&day.audit(&shop).await),
        [format!("not_paid_at_singapay disbursement {payout}")]
    );

    // The list goes on saying `success` of one that has come back.
    day.entry("disbursement", &payout, 100.0, "refunded");
    day.send(&shop).await;
    for more in [&[][..], &["--reread"]] {
        shop.cli(&[&["audit", "--date", &day.date()], more].concat()).await.failed(3, ", 04, ");
    }
}

#[tokio::test]
async fn text_stays_text_on_a_terminal_and_in_both_kinds_of_file() {
    let (shop, mut day) = (Shop::open().await, Day::ago(2));
    let number = day.both(VA, 100.0, "SUKSES", "");
    day.order(LINK, "=HYPERLINK(\"x\")", 200.0, "SUKSES")["name"] = "\x1b[2J@SUM(A1)".into();
    day.both("disbursement", 300.0, "GAGAL", "success");
    day.send(&shop).await;
    let id =
        day.audit(&shop).await.json()["findings"][2]["singapay_id"].as_str().unwrap().to_owned();
    assert_eq!((number.len(), id.len()), (16, 27));
    let written = async |name: &str| {
        let path = shop.folder.path().join(name);
        let audit =
            shop.cli(&["audit", "--date", &day.date(), "--output", path.to_str().unwrap()]).await;
        assert!(!audit.failed(3, ": 3 findings").says("\x1b"));
        path
    };

    let csv = fs::read_to_string(written("audit.csv").await).unwrap();
    for cell in [
        format!(",'{number},-50000,"),
        format!(",'{id},"),
        r#""'=HYPERLINK(""x"")""#.into(),
        r"\u{1b}[2J".into(),
    ] {
        assert!(csv.contains(&cell), "{cell}: {csv}");
    }
    let mut workbook =
        zip::ZipArchive::new(fs::File::open(written("audit.xlsx").await).unwrap()).unwrap();
    let [strings, sheet] = ["sharedStrings", "worksheets/sheet2"].map(|part| {
        let mut xml = String::new();
        workbook.by_name(&format!("xl/{part}.xml")).unwrap().read_to_string(&mut xml).unwrap();
        xml
    });
    assert!(
        [&number, &id, "=HYPERLINK"].iter().all(|text| strings.contains(&format!("<t>{text}"))),
        "{strings}"
    );
    assert!(sheet.contains("<v>-50000</v>") && !sheet.contains("<f>"), "{sheet}");
    shop.cli(&["audit", "--output", "/no/such/folder.csv"]).await.failed(1, "cannot write");
}
