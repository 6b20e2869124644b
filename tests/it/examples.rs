//! The examples in docs/examples.md, from `init` through a dry run to a live one.

use std::sync::Arc;

use crate::support::{handler::Handler, shop::*, *};

/// Follows the example under `heading`, on a table filled by `rows`.
async fn follow(heading: &str, rows: &str, fulfil: &'static str) -> (Shop, Arc<Handler>) {
    let mut sections = include_str!("../../docs/examples.md").split("\n## ");
    let section = sections.find(|section| section.contains(heading)).unwrap();
    let blocks = section.split("```").skip(1).step_by(2).map(|it| it.split_once('\n').unwrap().1);
    let [tables, source, grants] = Vec::from_iter(blocks).try_into().unwrap();

    let mut rig = Rig::new().await;
    let (role, url) = rig.role("").await;
    rig.sql(format!(
        "create schema auth; create function auth.uid() returns uuid language sql as 'select null::uuid';
         create role donor_{role}; {}; {rows}; {}",
        tables.replace("authenticated", &format!("donor_{role}")),
        grants.replace("reconciler_daemon", &role)
    ))
    .await;
    rig.set("database.url", &url);
    rig.settings(&(rig.cli(&["init"]).await.ok().stdout + source));
    let handler = Handler::start(&rig, fulfil).await;
    if source.contains("[source.webhook]") {
        rig.set("source.0.webhook.send_to", handler.url.trim_end_matches("hook"));
    }
    (Shop::as_it_is(rig, 0), handler)
}

/// "reference: write" for the dry run. Then it is turned off.
async fn dry_run_and_go_live(shop: &mut Shop) -> Vec<String> {
    let check = shop.cli(&["check"]).await.ok();
    assert!(!check.says("warn ") && check.says("confirms 1 of 1 paid"), "{}", check.stdout);
    let lines = shop.once().await.events("dry_run_write").into_iter().map(|line| {
        let write = line["write"].as_str().unwrap();
        let gist =
            if write.contains("sends to") { "webhook" } else { write.split(',').next().unwrap() };
        format!("{}: {gist}", line["reference"].as_str().unwrap())
    });
    let mut lines = Vec::from_iter(lines);
    lines.sort();
    shop.set("source.0.dry_run", "false");
    shop.once_after("10 minutes").await;
    assert_eq!(
        shop.line("select count(review_reason), count(write_due_at) from reconciler.transactions")
            .await,
        "0 0"
    );
    lines
}

#[tokio::test]
async fn a_laravel_shop_in_jakarta_time() {
    let rows = "insert into shop_payments (invoice_no, channel, va_number, gateway_id, amount, status, created_at, expired_at)
        select 'INV-' || n, channel, va, qris, 50000, status, jakarta - interval '2 hours', jakarta + ends::interval
        from timezone('Asia/Jakarta', now()) as jakarta, (values (1, 'va', '71', null, 'shipped', '1 hour'),
            (2, 'va', '72', null, 'pending', '1 hour'), (3, 'va', '73', null, 'pending', '-1 hour'),
            (4, 'va', '74', null, 'pending', '15 minutes'), (5, 'qris', null, 65, 'pending', '1 hour'),
            (6, 'cod', null, null, 'pending', '-1 hour')) as rows (n, channel, va, qris, status, ends)";
    let fulfil =
        "update shop_payments set status = 'paid' where $1 in (va_number, gateway_id::text)";
    let (mut shop, _handler) = follow("Laravel", rows, fulfil).await;
    for number in ["71", "72"] {
        shop.pay(VA, number, "-90m").await;
    }
    shop.everything_is("success").await;
    assert_eq!(
        dry_run_and_go_live(&mut shop).await,
        ["65: webhook", "72: webhook", "73: leaves their row alone"]
    );
    assert_eq!(
        shop.lines("select status from shop_payments order by id").await,
        ["shipped", "paid", "pending", "pending", "paid", "pending"]
    );
}

#[tokio::test]
async fn a_ledger_with_joined_tables_or_a_view_of_them() {
    let rows = "insert into sellers values (1, 'SELLER');
        insert into sales select md5(n::text)::uuid, 1, (case n when 1 then 'SETTLED' else 'AWAITING_PAYMENT' end)::sale_state, 5000000
        from generate_series(1, 4) n;
        insert into payment_requests (sale_id, method, gateway_ref, created_at, expires_at)
        select md5(sale::text)::uuid, method, ref, now() - interval '2 hours', now() - interval '1 hour'
        from (values (1, 'LINK', 'L1'), (2, 'VA', '72'), (2, 'LINK', 'L2'), (3, 'VA', '73'), (4, 'EWALLET', '64')) as rows (sale, method, ref)";
    let fulfil = "update sales set state = 'COMPLETED' from payment_requests where sale_id = sales.id and gateway_ref = $1";
    let (mut shop, _handler) = follow("joined tables", rows, fulfil).await;
    for link in ["L1", "L2"] {
        shop.pay_with(LINK, link, "-90m", json!({"account": "SELLER"})).await;
    }
    shop.everything_is("failed").await;
    assert_eq!(
        dry_run_and_go_live(&mut shop).await,
        ["64: leaves their row alone", "73: leaves their row alone", "L2: webhook"]
    );
    let states = shop.lines("select state from sales order by state").await;
    assert_eq!(states, ["AWAITING_PAYMENT", "AWAITING_PAYMENT", "COMPLETED", "SETTLED"]);

    shop.sql("update sales set state = 'AWAITING_PAYMENT';
              create view links as select sales.id, state, gateway_ref, created_at from sales join payment_requests on sale_id = sales.id where gateway_ref = 'L1'").await;
    shop.use_role_with("select on links").await;
    shop.settings(
        "[[source]]\nname = 'view'\ntable = 'links'\nkey = 'id'\nstatus = 'state'\npending = ['AWAITING_PAYMENT']
         read = { kind = \"'payment_link'\", reference = 'gateway_ref', account_id = \"'SELLER'\", created_at = 'created_at' }
         write.success = { action = 'webhook', status = 'COMPLETED' }\nwebhook.url = 'https://market.example/'",
    );
    shop.once().await;
    assert_eq!(shop.line("select state from links").await, "COMPLETED");
}

#[tokio::test]
async fn a_supabase_table_with_row_level_security() {
    let rows = "insert into donations (user_id, link_reff_no, amount, status, created_at)
        select gen_random_uuid(), 'D' || n, 50000, status, now() - age::interval
        from (values (1, 'paid', '2 hours'), (2, 'pending', '2 hours'), (3, 'pending', '25 hours')) as rows (n, status, age)";
    let (mut shop, _handler) = follow("Supabase", rows, "").await;
    for link in ["D1", "D2"] {
        shop.pay(LINK, link, "-90m").await;
    }
    assert_eq!(
        dry_run_and_go_live(&mut shop).await,
        ["D2: sets status = 'paid'", "D3: leaves their row alone"]
    );
    let rows = "select status, paid_at is not null from donations order by link_reff_no";
    assert_eq!(shop.lines(rows).await, ["paid f", "paid t", "pending f"]);
}
