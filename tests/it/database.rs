//! Migrations, and what a database's own settings must not break.

use sqlx::{
    SqlSafeStr,
    migrate::{Migration, MigrationType, Migrator},
};

use crate::{
    sources::{theirs, with_payments},
    support::*,
};

async fn set_on_database(rig: &Rig, setting: &str) {
    let name = rig.line("select current_database()").await;
    rig.sql(format!("alter database {name} set {setting}")).await;
}

#[tokio::test]
async fn an_apps_own_sqlx_migrations_are_undisturbed() {
    let rig = Rig::unmigrated().await;
    let theirs = |count| {
        let steps = (1..)
            .zip(["create table orders (id int)", "create table transactions (id int)"])
            .take(count);
        Migrator::with_migrations(
            steps
                .map(|(version, sql)| {
                    Migration::new(
                        version,
                        "theirs".into(),
                        MigrationType::Simple,
                        sql.into_sql_str(),
                        false,
                    )
                })
                .collect(),
        )
    };
    theirs(1).run(&rig.pool).await.unwrap();
    rig.cli(&["migrate"]).await.ok();
    theirs(2).run(&rig.pool).await.unwrap();
    assert!(rig.cli(&["migrate"]).await.ok().says("already"));
    assert_eq!(
        rig.lines("select version, description from public._sqlx_migrations order by 1").await,
        ["1 theirs", "2 theirs"]
    );
    assert_eq!(rig.line("select count(*) from pg_tables where schemaname = 'public'").await, "3");
}

#[tokio::test]
async fn released_migrations_are_never_edited() {
    let rig = Rig::new().await;
    let query = "select version, left(encode(checksum, 'hex'), 16) from reconciler.migrations where version <= 4 order by 1";
    assert_eq!(
        rig.lines(query).await,
        ["1 dccffeca85ad7b65", "2 27f29df517fbcf35", "3 75d96ac0e110ad0a", "4 c55a42e50d2ea471"]
    );
}

#[tokio::test]
async fn replicas_may_migrate_at_the_same_moment_whatever_the_default_isolation() {
    let rig = Rig::unmigrated().await;
    set_on_database(&rig, "default_transaction_isolation = serializable").await;
    let replicas: Vec<_> =
        (0..4).map(|_| Process::start(&mut rig.command(&["run", "--once"]))).collect();
    let mut migrations = 0;
    for replica in replicas {
        migrations += replica.finish().await.ok().events("migrated").len();
    }
    assert_eq!(migrations, 1);
}

#[tokio::test]
async fn a_schema_that_cannot_be_used_is_named() {
    let mut rig = Rig::unmigrated().await;
    rig.set("database.migrate", "false");
    rig.cli(&["run"]).await.failed(1, "run `singapay-reconciler migrate`");
    rig.cli(&["migrate"]).await.ok();
    rig.sql("insert into reconciler.migrations select 999, 'future', now(), true, '', 0").await;
    for command in ["run", "migrate", "status", "check"] {
        rig.cli(&[command]).await.failed(1, "newer than this binary");
    }
}

#[tokio::test]
async fn a_start_that_waits_for_another_replicas_is_not_a_serialization_failure() {
    let rig = Rig::new().await;
    set_on_database(&rig, "default_transaction_isolation = serializable").await;
    let other = rig.holding("update reconciler.fleet set va_route = va_route").await;
    let starting = Process::start(&mut rig.command(&["run", "--once"]));
    until_one_waits_for_a_lock(&rig).await;
    other.commit().await.unwrap();
    starting.finish().await.ok();
}

async fn until_one_waits_for_a_lock(rig: &Rig) {
    rig.until(
        "count(*) > 0 from pg_stat_activity
         where datname = current_database() and wait_event_type = 'Lock'",
    )
    .await;
}

#[tokio::test]
async fn a_start_waits_for_the_merchants_alter_table() {
    let rig = with_payments(1).await;
    set_on_database(&rig, "lock_timeout = '50ms'").await;
    let altering = rig.holding("alter table payments add note text").await;
    let daemon = Process::start(&mut rig.command(&["run"]));
    rig.cli(&["check"]).await.failed(1, "another session is in the way");
    let waiting = daemon.logged("database_busy").await;
    assert!(waiting["error"].as_str().unwrap().contains("lock timeout"), "{waiting}");
    altering.commit().await.unwrap();
    rig.until_settled(1).await;
    assert_eq!(theirs(&rig).await, ["paid 1"]);
}

#[tokio::test]
async fn every_table_can_be_in_a_publication() {
    let rig = Rig::unmigrated().await;
    rig.sql("create publication everything for all tables").await;
    rig.cli(&["migrate"]).await.ok();
    for prefix in ["A", "B"] {
        rig.track_paid("card", prefix, 3).await;
        rig.once().await;
    }
    assert_eq!(rig.lines("select status, count from reconciler.tallies").await, ["success 6"]);
    let keyless = "select relname from pg_class c
        where relnamespace = 'reconciler'::regnamespace and relkind = 'r'
            and not exists (select from pg_index where indrelid = c.oid and indisprimary)";
    assert_eq!(rig.line(keyless).await, "");
}

#[tokio::test]
async fn triggers_that_do_not_fire_are_named_and_lose_no_row() {
    let rig = Rig::new().await;
    rig.sql("alter table reconciler.transactions disable trigger before_insert").await;
    rig.cli(&["check"]).await.failed(1, "reconciler.transactions enable trigger");
    rig.track_paid("card", "C", 1).await;
    let run = rig.once().await;
    assert_eq!(["database_advice", "rows_unscheduled"].map(|it| run.events(it).len()), [1, 1]);
    rig.once().await;
    assert_eq!(rig.states().await, ["C1 success"]);
    set_on_database(&rig, "session_replication_role = replica").await;
    rig.cli(&["run"]).await.failed(1, "no trigger would fire");
}
