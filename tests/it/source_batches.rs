//! How many of a source's rows are written in one transaction, and how many at a time.

use crate::{
    sources::{PAYMENTS, theirs, with_payments},
    support::*,
};

async fn with_a_backlog(count: usize, then: &str) -> Rig {
    let mut rig = with_payments(count).await;
    rig.set("singapay.rate_limit", "100000/s");
    rig.set("singapay.max_in_flight", "8");
    rig.set("source.0.batch_writes", "true");
    rig.sql("alter table ledger add transaction_id bigint default txid_current(), add data jsonb")
        .await;
    rig.settings(&PAYMENTS.replace("insert into ledger values ($1::int)", then));
    rig
}

async fn assert_batched(rig: &Rig) {
    assert_eq!(rig.line("select count(distinct transaction_id) < count(*) from ledger").await, "t");
}

#[tokio::test]
async fn a_bad_row_fails_alone_and_then_runs_once_for_each_of_the_others() {
    let rig = with_a_backlog(600, "insert into ledger (payment, data) values ($1::int, $2)").await;
    rig.sql(
        "alter table payments add check (state = 'open' or id <> 100);
         alter table ledger add check (payment <> 200);
         update payments set ref = 'it''s $$ \\ %s %L' where id = 1",
    )
    .await;
    let lock = rig.holding("select from payments where id = 300 for update").await;
    rig.once().await;
    drop(lock);
    let left = "select source_key from reconciler.transactions where review_reason = 'write_failed' order by 1";
    assert_eq!(rig.lines(left).await, ["100", "200", "300"]);
    assert_eq!(theirs(&rig).await.iter().filter(|it| *it == "paid 1").count(), 597);
    assert_batched(&rig).await;
    let told = "select count(*) from ledger join reconciler.events e on e.id = (data ->> 'event_id')::bigint
        join reconciler.transactions t on t.id = e.transaction_id and t.source_key = payment::text
        where data ->> 'reference' = t.reference and e.to_status = 'success'
            and evidence ->> 'source' in ('wrote paid', 'the write waits its turn')";
    assert_eq!(rig.line(told).await, "597");
    assert_eq!(rig.line("select count(*), min(fee) from reconciler.events, (select min(fee) as fee from payments) f").await, "600 1000.50");
}

#[tokio::test]
async fn each_row_sees_what_the_then_before_it_did() {
    // Whichever of a pair is paid first cancels the other, or changes its amount.
    let then = "with booked as (insert into ledger values ($1::int)) update payments set \
        state = case when id < 200 then 'void' else state end, total = case when id < 200 then total else '1' end \
        where id = $1::int # 1 and state = 'open'";
    let rig = with_a_backlog(401, then).await;
    rig.sql("delete from payments where id = 1").await;
    rig.once().await;
    assert_eq!(
        rig.line("select count(*), count(distinct payment / 2) from ledger").await,
        "200 200"
    );
    assert_batched(&rig).await;
}

#[tokio::test]
async fn a_deferred_constraint_a_procedure_and_a_zone_work_as_for_one_row() {
    let mut rig = with_a_backlog(600, "call book($1::int)").await;
    rig.set("source.0.time_zone", "Asia/Jakarta");
    rig.sql(
        "create table allowed as select id from payments where id <> 7; alter table allowed add primary key (id);
         alter table ledger add foreign key (payment) references allowed deferrable initially deferred;
         create procedure book(int) language sql as
             $$ insert into ledger (payment, data) values ($1, to_jsonb(current_setting('timezone'))) $$",
    )
    .await;
    rig.once().await;
    assert_eq!(
        rig.lines("select count(*), data from ledger group by data").await,
        [r#"599 "Asia/Jakarta""#]
    );
    assert_eq!(
        rig.line("select source_key from reconciler.transactions where review_reason is not null")
            .await,
        "7"
    );
    assert_batched(&rig).await;
}

#[tokio::test]
async fn sql_that_counts_on_a_transaction_for_each_row_gets_one() {
    let mut rig = with_a_backlog(200, "select book($1::int)").await;
    rig.sql(
        "create function book(int) returns void language plpgsql as $$ begin
             if coalesce(current_setting('shop.booked', true), '') = '' then insert into ledger values ($1); end if;
             perform set_config('shop.booked', 'yes', true);
         end $$",
    )
    .await;
    rig.unset("source.0.batch_writes");
    rig.once().await;
    assert_eq!(theirs(&rig).await, ["paid 1"; 200]);
}

#[tokio::test]
async fn a_then_that_adds_to_the_latest_balance_is_right_with_two_replicas_and_a_person() {
    let then = "insert into wallet (balance) select balance + 50000 from wallet, pg_sleep(0.002) \
        where $1 is not null and created_at = (select max(created_at) from wallet) limit 1";
    let mut rig = with_a_backlog(206, then).await;
    rig.unset("source.0.batch_writes");
    rig.script(&[("disbursement", "R1", json!(["pending"]))]).await;
    rig.sql("create table wallet (balance int, created_at timestamptz default now()); insert into wallet values (0)").await;
    let _replicas = [rig.daemon().await, rig.daemon().await];
    rig.until("count(*) > 1 from wallet").await;
    rig.cli(&["resolve", "R1", "--status", "success", "--note", "by phone"]).await.ok();
    rig.until("count(*) = 206 from payments where state = 'paid'").await;
    assert_eq!(
        rig.line("select balance / 50000 from wallet order by created_at desc limit 1").await,
        "206"
    );
}

#[tokio::test]
async fn a_then_waits_as_long_for_a_lock_and_a_shared_key_is_refused_as_for_one_row() {
    let rig = with_a_backlog(100, "select book($1::int)").await;
    rig.sql(
        "create table wallet as select 0 as total;
         create function book(int) returns void language plpgsql as $$ begin
             update wallet set total = total + 1; insert into ledger values ($1);
         exception when others then raise warning 'not booked'; end $$;
         alter table payments drop constraint payments_pkey; insert into payments (id, ref) values (50, 'TWIN')",
    )
    .await;
    let app = async {
        loop {
            rig.sql("update wallet set total = total; select pg_sleep(0.1)").await;
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    };
    tokio::select! { _ = rig.once() => {}, () = app => {} }
    assert_eq!(rig.line("select count(*), count(distinct payment) from ledger").await, "99 99");
    assert_eq!(rig.lines("select id from payments where state = 'open'").await, ["50", "50"]);
}
