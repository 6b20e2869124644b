//! Migrations, outages, poolers and TLS.

use std::{fs, os::unix::fs::PermissionsExt};

use sqlx::{
    SqlSafeStr,
    migrate::{Migration, MigrationType, Migrator},
};
use url::Url;

use crate::support::*;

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
    let query = "select version, left(encode(checksum, 'hex'), 16) from reconciler.migrations where version <= 1";
    assert_eq!(rig.lines(query).await, ["1 dccffeca85ad7b65"]);
}

#[tokio::test]
async fn replicas_may_migrate_at_the_same_moment() {
    let rig = Rig::unmigrated().await;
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
async fn an_outage_is_waited_out_and_answers_in_hand_are_kept() {
    let mut rig = Rig::with_own_postgres().await;
    rig.set("singapay.timeout", "60s");
    rig.track(&[("card", "C", json!([{"status": "success", "delay_ms": 3000}]))]).await;
    let running = rig.daemon().await;
    rig.until_requests("inquiry", 1).await;
    rig.server.crash();
    let starting = Process::start(&mut rig.command(&["run"]));
    starting.logged("database_unavailable").await;
    running.logged("database_unavailable").await;
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    rig.server.recover();

    rig.until_settled(1).await;
    starting.logged("started").await;
    running.logged("database_restored").await;
    assert_eq!(rig.requests("inquiry").await.len(), 1);
    assert_eq!(running.stop().await.events("settled").len(), 1);
}

#[tokio::test]
async fn pgbouncer_works_in_session_mode_and_is_refused_in_transaction_mode() {
    let mut rig = Rig::new().await;
    let mut url: Url = rig.url.parse().unwrap();
    let (upstream, password) = (url.port().unwrap(), url.password().unwrap().to_owned());
    let folder = tempfile::Builder::new()
        .permissions(PermissionsExt::from_mode(0o755))
        .tempdir_in("/tmp")
        .unwrap();
    for mode in ["session", "transaction"] {
        let (port, file) = (throwaway::free_port().unwrap(), folder.path().join(mode));
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={upstream} user=postgres password={password}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = {mode}\n"
        );
        fs::write(&file, settings).unwrap();
        fs::set_permissions(&file, PermissionsExt::from_mode(0o644)).unwrap();
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        let _bouncer =
            Process::start(throwaway::unprivileged("pgbouncer").env("PATH", path).arg(&file));
        until("PgBouncer listens", async || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        })
        .await;
        url.set_port(Some(port)).unwrap();
        rig.set("database.url", url.as_str());

        if mode == "session" {
            let daemon = rig.daemon().await;
            rig.track_paid("card", "C", 50).await;
            rig.until_settled(50).await;
            daemon.stop().await;
        } else {
            rig.cli(&["run"]).await.failed(2, "transaction mode");
        }
    }
}

#[tokio::test]
async fn tls_is_verified_in_full() {
    let mut rig = Rig::with_own_postgres().await;
    let issue = || rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let (own, stranger) = (issue(), issue());
    for (name, pem) in
        [("server.crt", own.cert.pem()), ("server.key", own.signing_key.serialize_pem())]
    {
        rig.sql(format!("copy (select unnest(string_to_array('{}', e'\\n'))) to program 'umask 077; cat > {name}'", pem.trim())).await;
    }
    rig.sql("alter system set ssl = on").await;
    rig.sql("select pg_reload_conf()").await;
    rig.until("current_setting('ssl') = 'on'").await;

    let root = rig.folder.path().join("root.pem");
    let by_address = format!("{}?sslmode=verify-full&sslrootcert={}", rig.url, root.display());
    let by_name = by_address.replace("127.0.0.1", "localhost");
    for (url, trusted) in [(&by_address, &own), (&by_name, &stranger)] {
        fs::write(&root, trusted.cert.pem()).unwrap();
        rig.set("database.url", url);
        rig.cli(&["run"]).await.failed(1, "certificate");
    }
    fs::write(&root, own.cert.pem()).unwrap();
    rig.track_paid("card", "C", 1).await;
    let _daemon = rig.daemon().await;
    rig.until_settled(1).await;
    rig.until("bool_and(ssl) from pg_stat_ssl join pg_stat_activity using (pid) where application_name = 'singapay-reconciler'").await;
}
