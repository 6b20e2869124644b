//! Poolers, connection limits and TLS.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair};

use crate::support::{bouncer::Bouncer, *};

#[tokio::test]
async fn pgbouncer_works_in_session_mode_even_with_few_servers() {
    let mut rig = Rig::new().await;
    let bouncer = Bouncer::start(&rig, "pool_mode = session\ndefault_pool_size = 4").await;
    rig.set("database.url", bouncer.url.as_str());
    let daemon = rig.daemon().await;
    rig.track_paid("card", "C", 50).await;
    rig.until_settled(50).await;
    daemon.stop().await;
}

#[tokio::test]
async fn what_pgbouncer_refuses_is_named_and_not_waited_for() {
    let mut rig = Rig::new().await;
    for (mode, password, code, saying) in [
        ("transaction", None, 2, "transaction mode"),
        ("statement", None, 2, "pool_mode = session"),
        ("session", Some("wrong"), 1, "check the user, password"),
    ] {
        let mut bouncer = Bouncer::start(&rig, &format!("pool_mode = {mode}")).await;
        if password.is_some() {
            bouncer.url.set_password(password).unwrap();
        }
        rig.set("database.url", bouncer.url.as_str());
        rig.cli(&["run"]).await.failed(code, saying);
        rig.cli(&["check"]).await.failed(1, saying);
    }
}

#[tokio::test]
async fn a_low_connection_limit_is_named_and_lived_with() {
    let mut rig = Rig::new().await;
    let (role, url) = rig.role("connection limit 3").await;
    rig.set("database.url", &url);
    let fix = format!("alter role {role} connection limit");
    rig.cli(&["check"]).await.failed(1, &fix);
    let daemon = rig.daemon().await;
    assert!(daemon.stderr().contains(&fix));
    rig.track_paid("card", "C", 200).await;
    rig.until_settled(200).await;
    let limited = daemon.logged("connections_limited").await;
    assert!(limited["error"].as_str().unwrap().contains("too many connections"), "{limited}");
}

#[tokio::test]
async fn a_url_that_asks_for_tls_in_any_words_never_connects_without() {
    let mut rig = Rig::new().await;
    for query in ["ssl=true", "sslMode=require", "channel_binding=require"] {
        rig.set("database.url", &format!("{}?{query}", rig.url));
        let run = rig.cli(&["run", "--once"]).await.failed(1, "does not support TLS");
        assert_eq!(run.events("database_advice").len(), 1);
        rig.cli(&["migrate"]).await.failed(1, "is taken as sslmode=");
    }
}

/// Has the server present a new self-signed certificate, and returns it.
async fn present(rig: &Rig, params: CertificateParams) -> String {
    let key = KeyPair::generate().unwrap();
    let certificate = params.self_signed(&key).unwrap().pem();
    for (name, pem) in [("server.crt", &certificate), ("server.key", &key.serialize_pem())] {
        let lines = format!("select unnest(string_to_array('{}', e'\\n'))", pem.trim());
        rig.sql(format!("copy ({lines}) to program 'umask 077; cat > {name}'")).await;
    }
    rig.sql("alter system set ssl = on").await;
    let loaded_at = rig.line("select pg_conf_load_time() from pg_reload_conf()").await;
    rig.until(&format!("pg_conf_load_time() >= '{loaded_at}' and current_setting('ssl') = 'on'"))
        .await;
    certificate
}

#[tokio::test]
async fn tls_is_verified_in_full_and_each_refusal_names_its_fix() {
    let mut rig = Rig::with_own_postgres().await;
    let good = || CertificateParams::new(["localhost".to_owned()]).unwrap();
    let (mut authority, mut nameless) = (good(), CertificateParams::default());
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    nameless.distinguished_name.push(DnType::CommonName, "localhost");

    let root = rig.folder.path().join("root.pem");
    let by_address = format!("{}?sslmode=verify-full&sslrootcert={}", rig.url, root.display());
    rig.set("database.url", &by_address.replace("127.0.0.1", "localhost"));
    let stranger = present(&rig, good()).await;
    rig.cli(&["run"]).await.failed(2, &format!("cannot read sslrootcert {}", root.display()));
    for (params, fix) in [(authority, "CA:FALSE"), (nameless, "subjectAltName")] {
        fs::write(&root, present(&rig, params).await).unwrap();
        rig.cli(&["run"]).await.failed(1, fix);
    }
    let own = present(&rig, good()).await;
    fs::write(&root, stranger).unwrap();
    rig.cli(&["run"]).await.failed(1, "set sslrootcert");

    fs::write(&root, own).unwrap();
    rig.track_paid("card", "C", 1).await;
    let _daemon = rig.daemon().await;
    rig.until_settled(1).await;
    rig.until(
        "bool_and(ssl) from pg_stat_ssl join pg_stat_activity using (pid)
         where application_name = 'singapay-reconciler'",
    )
    .await;
    rig.set("database.url", &by_address);
    rig.cli(&["run"]).await.failed(1, "subjectAltName");
}

#[tokio::test]
async fn a_role_that_may_not_create_the_schema_is_given_a_statement_that_works() {
    let mut rig = Rig::unmigrated().await;
    let (role, url) = rig.role("").await;
    rig.sql("drop schema reconciler").await;
    rig.set("database.url", &url);
    let fix = format!("create schema reconciler authorization {role}");
    for command in ["check", "migrate"] {
        rig.cli(&[command]).await.failed(1, &format!("{fix}\n"));
    }
    rig.sql(fix).await;
    rig.cli(&["migrate"]).await.ok();
}
