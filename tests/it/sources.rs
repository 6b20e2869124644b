//! Writing back to the merchant's own table.

use std::time::Duration;

use crate::support::*;

pub const PAYMENTS: &str = r#"
[[source]]
name = "payments"
table = "payments"
key = "id"
status = "state"
pending = ["open"]
read = { kind = "method", reference = "ref", amount = "total::numeric", created_at = "made" }
write.success = { status = "paid", columns = { fee = "fee" }, then = "insert into ledger values ($1::int)" }
write.failed.status = "failed"
write.expired.status = "expired"
"#;

/// A table of `count` open payouts, `R1` and on, all of which Singapay will say are paid.
pub async fn with_payments(count: usize) -> Rig {
    let rig = Rig::new().await;
    rig.sql(format!(
        "create table payments (id int primary key, state text not null default 'open', method text default 'disbursement',
             ref text, total text default '50000', fee numeric, made timestamptz default now());
         create table ledger (payment int);
         insert into payments (id, ref) select n, 'R' || n from generate_series(1, {count}) n"
    ))
    .await;
    rig.settings(PAYMENTS);
    rig.everything_is("success").await;
    rig
}

pub async fn theirs(rig: &Rig) -> Vec<String> {
    rig.lines(
        "select state, (select count(*) from ledger where payment = id) from payments order by id",
    )
    .await
}

#[tokio::test]
async fn three_unlike_schemas_settle_with_settings_alone() {
    let rig = Rig::new().await;
    rig.sql(
        r#"create type state as enum ('MENUNGGU', 'SUKSES', 'GAGAL');
        create table bayar (id uuid primary key default gen_random_uuid(), state state, provider text, response jsonb, total bigint, lunas timestamptz);
        insert into bayar (state, provider, response, total) values
            ('MENUNGGU', 'singapay', '{"id": "A1"}', 50000), ('MENUNGGU', 'singapay', '{"id": "A2"}', 50000), ('MENUNGGU', 'other', '{"id": "A3"}', 1);
        create schema "Shop";
        create table "Shop"."PayOuts" ("Id" bigint primary key, "Status" smallint, "Ref" varchar(20), "Fee" integer, "Why" jsonb);
        insert into "Shop"."PayOuts" values (1, 0, 'B1'), (2, 1, 'B2');
        create table orders (code text primary key, status varchar(12), total numeric(12, 3), gateway_id text);
        create table attempts (order_code text, transaction_id text);
        insert into orders values ('it''s #1', 'waiting', 50000); insert into attempts values ('it''s #1', 'C1')"#,
    )
    .await;
    rig.settings(
        r#"[[source]]
        name = "enum"
        table = "public.bayar"
        key = "id"
        status = "state"
        pending = ["MENUNGGU"]
        where = "provider = 'singapay' -- ours only"
        read = { kind = "'card'", reference = "response ->> 'id'", amount = "total" }
        write.success = { status = "SUKSES", columns = { lunas = "finished_at" } }
        write.failed.status = "GAGAL"

        [[source]]
        name = "integer"
        table = '"Shop"."PayOuts"'
        key = "Id"
        status = "Status"
        pending = [0, 1]
        read = { kind = "'disbursement'", reference = '"Ref"' }
        write.success = { status = 2, columns = { Fee = "fee" } }
        write.failed = { status = 9, columns = { Why = "failure_reason" } }

        [[source]]
        name = "joined"
        table = "orders"
        key = "code"
        status = "status"
        pending = ["waiting"]
        read = { kind = "'va'", reference = "(select transaction_id from attempts where order_code = orders.code)", amount = "total" }
        write.success = { status = "COMPLETED", columns = { gateway_id = "singapay_id" } }"#,
    );
    rig.everything_is("success").await;
    rig.script(&[("card", "A2", json!(["failed"])), ("disbursement", "B2", json!(["failed"]))])
        .await;
    rig.once().await;
    assert_eq!(
        rig.lines("select state, lunas is not null from bayar order by response").await,
        ["SUKSES t", "GAGAL f", "MENUNGGU f"]
    );
    assert_eq!(
        rig.lines(r#"select "Status", "Fee", "Why" from "Shop"."PayOuts" order by 1"#).await,
        ["2 1001", r#"9 "Account closed""#]
    );
    assert_eq!(rig.line("select status, gateway_id from orders").await, "COMPLETED C1");
}

#[tokio::test]
async fn two_replicas_race_a_webhook_handler_and_overwrite_nothing() {
    let mut rig = with_payments(500).await;
    rig.set("singapay.rate_limit", "100/s");
    let daemons = [rig.daemon().await, rig.daemon().await];
    // The handler goes for rows whose request is on its way, and holds each for a moment.
    let handler = "with won as (
            update payments set state = case when id % 2 = 0 then 'paid' else 'void' end, fee = 0
            where state = 'open' and id = (select source_key::int from reconciler.transactions where lease is not null order by lease, id limit 1))
        select pg_sleep(0.01)";
    until("no payment is open", async || {
        for _ in 0..5 {
            rig.sql(handler).await;
        }
        rig.line("select count(*) from payments where state = 'open'").await == "0"
    })
    .await;
    rig.until("count(*) = 500 from reconciler.transactions where status = 'success' and write_due_at is null").await;
    for daemon in daemons {
        daemon.stop().await;
    }

    let outcomes = "select distinct p.fee = 0 as handler_won, state, (select count(*) from ledger where payment = p.id), review_reason
                    from payments p join reconciler.transactions on source_key = p.id::text order by 1, 2";
    assert_eq!(rig.lines(outcomes).await, ["f paid 1", "t paid 0", "t void 0 conflict"]);
}

#[tokio::test]
async fn a_kill_during_write_backs_leaves_each_whole_or_absent() {
    let mut rig = with_payments(120).await;
    rig.set("singapay.timeout", "2s");
    rig.settings(&PAYMENTS.replace(
        "insert into ledger values ($1::int)",
        "insert into ledger select $1::int from pg_sleep(0.05)",
    ));
    let shapes = "select distinct state, (select count(*) from ledger where payment = p.id), status,
                      (select count(*) from reconciler.events where transaction_id = t.id),
                      case when write_due_at is not null then 'owed' end
                  from payments p join reconciler.transactions t on source_key = p.id::text order by 1, 3";
    for written in [5, 25] {
        let daemon = rig.daemon().await;
        rig.until(&format!("(select count(*) >= {written} from ledger) and exists (select from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database())")).await;
        drop(daemon);
        // One that waited long for the source's turn has its status, and all of its write is owed.
        let mut found = rig.lines(shapes).await;
        found.retain(|shape| shape != "open 0 success 1 owed");
        assert_eq!(found, ["open 0 pending 0", "paid 1 success 1"]);
        tokio::time::sleep(Duration::from_millis(200)).await;
        rig.pass_time("1 minute").await;
    }
    rig.once().await;
    assert_eq!(rig.lines(shapes).await, ["paid 1 success 1"]);
}

#[tokio::test]
async fn a_refused_write_flags_its_row_alone_and_is_retried_without_asking() {
    let rig = with_payments(6).await;
    rig.sql(
        "alter table payments add constraint no_1 check (id <> 1 or state = 'open');
         create function refuse() returns trigger language plpgsql as
             $$ begin if tg_op = 'UPDATE' then return null; end if; raise 'books closed' using errcode = '08006'; end $$;
         create trigger no_2 before update on payments for each row when (old.id = 2) execute function refuse();
         create constraint trigger no_3 after insert on ledger initially deferred for each row when (new.payment = 3) execute function refuse()",
    )
    .await;
    rig.script(&[("disbursement", "R5", json!(["cancelled"]))]).await;
    let lock = rig.holding("select from payments where id = 4 for update").await;
    assert_eq!(rig.once().await.events("needs_review").len(), 5);
    let flagged = [
        "R1 success write_failed",
        "R2 success write_failed",
        "R3 success write_failed",
        "R4 success write_failed",
        "R5 cancelled unmapped_status",
        "R6 success",
    ];
    assert_eq!(rig.states().await, flagged);
    assert_eq!(theirs(&rig).await, ["open 0", "open 0", "open 0", "open 0", "open 0", "paid 1"]);

    lock.rollback().await.unwrap();
    assert!(rig.once_after("1 minute").await.events("needs_review").is_empty());
    rig.sql("alter table payments drop constraint no_1; drop function refuse cascade").await;
    rig.settings(&format!("{PAYMENTS}write.cancelled.status = 'void'"));
    rig.once_after("1 minute").await;
    assert_eq!(theirs(&rig).await, ["paid 1", "paid 1", "paid 1", "paid 1", "void 0", "paid 1"]);
    assert_eq!(rig.line("select count(review_reason), count(write_due_at), count(last_error) from reconciler.transactions").await, "0 0 0");
    assert_eq!(rig.requests("inquiry").await.len(), 6);
}

#[tokio::test]
async fn a_dry_run_holds_its_writes_until_it_is_turned_off() {
    let mut rig = with_payments(3).await;
    rig.set("source.0.dry_run", "true");
    assert_eq!(rig.once().await.events("dry_run_write").len(), 3);
    assert!(rig.once_after("1 hour").await.events("dry_run_write").is_empty());
    assert_eq!(theirs(&rig).await, ["open 0"; 3]);

    rig.sql("update payments set state = 'paid' where id = 2; update payments set total = '70000' where id = 3").await;
    rig.set("source.0.dry_run", "false");
    rig.once().await;
    assert_eq!(theirs(&rig).await, ["paid 1", "paid 0", "open 0"]);
    assert_eq!(rig.states().await, ["R1 success", "R2 success", "R3 pending amount_mismatch"]);
}

#[tokio::test]
async fn a_source_that_does_not_fit_is_refused_with_the_fix() {
    let rig = with_payments(1).await;
    rig.sql("create type word as enum ('open', 'paid', 'failed', 'expired'); alter table payments alter state drop default, alter state type word using state::word").await;
    for (right, wrong, message) in [
        ("table = \"payments\"", "table = \"paymnts\"", "there is no table paymnts"),
        ("\"state\"", "\"stat\"", "it has id, state, method"),
        ("\"paid\"", "\"PAID\"", "use one of open, paid, failed, expired"),
        ("\"method\"", "\"card\"", "needs single quotes"),
        ("\"ref\"", "\"ref -> ,\"", "read.reference: syntax error"),
        ("{ fee =", "{ fees =", "write.success.columns"),
        ("{ fee = \"fee\"", "{ fee = \"finished_at\"", "cannot cast"),
        ("into ledger", "into journal", "write.success.then: relation"),
        ("$1::int", "$3::int", "two parameters only"),
        ("{ fee = \"fee\"", "{ fee = \"total\"", "the daemon's columns are id, kind"),
        ("pending =", "time_zone = 'WIB'\npending =", "source[0].time_zone: must be the name"),
        ("pending =", "time_zone = 'Etc/GMT+7'\npending =", "Asia/Jakarta"),
        ("{ status = \"paid\"", "{ action = 'none', status = \"paid\"", "only action = "),
        ("failed.status = \"failed\"", "failed.action = 'update'", "failed.status is missing"),
        ("write.failed.", "write.failed.action = 'webhook'\nwrite.failed.", "add [source.webhook]"),
        ("\"failed\"", "\"open\"", "would still be pending"),
    ] {
        rig.settings(&PAYMENTS.replace(right, wrong));
        rig.cli(&["run"]).await.failed(2, message);
    }
    assert_eq!(theirs(&rig).await, ["open 0"]);
}

#[tokio::test]
async fn the_documented_grants_are_enough_and_a_missing_one_is_named() {
    let mut rig = with_payments(2).await;
    let role = format!("r{:x}", fastrand::u64(..));
    let page = include_str!("../../docs/operating.md");
    let grants = page
        .split("```sql\n")
        .find(|block| block.starts_with("create role"))
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    rig.sql("drop schema reconciler cascade; alter table payments add paid_at timestamptz").await;
    rig.sql(grants.replace("reconciler_daemon", &role)).await;
    let owner_url = rig.url.clone();
    rig.set(
        "database.url",
        &format!("postgres://{role}:change-me@{}", owner_url.split_once('@').unwrap().1),
    );
    rig.once().await;
    assert_eq!(theirs(&rig).await, ["paid 1"; 2]);

    rig.sql(format!("revoke insert on ledger from {role}")).await;
    rig.cli(&["run"]).await.failed(1, "permission denied for table ledger");
    rig.sql(format!("revoke update on payments from {role}")).await;
    rig.cli(&["run"])
        .await
        .failed(1, &format!("grant update (state, fee) on public.payments to {role}"));
    rig.set("source.0.dry_run", "true");
    rig.sql("insert into payments (id, ref) values (3, 'R3')").await;
    assert_eq!(rig.once().await.events("dry_run_write").len(), 1);

    // An app needs rights on our one table, and its changes still get their events.
    rig.sql(format!(
        "create role app_{role}; grant usage on schema reconciler to app_{role}; grant select, insert, update on reconciler.transactions to app_{role};
         set local role app_{role};
         insert into reconciler.transactions (kind, reference) values ('card', 'APP');
         update reconciler.transactions set status = 'failed' where reference = 'APP'"
    ))
    .await;
    assert_eq!(rig.events().await[0], "APP failed app");
}
