//! SIGHUP.

use std::fs;

use nix::sys::signal::Signal;

use crate::{
    callback::{App, SECRET},
    support::*,
};

const NEW_SECRET: &str = "whsec_YW5vdGhlciBrZXksIGZvciBhIHJvdGF0aW9u";

/// Returns the line that it logs.
async fn hang_up(daemon: &Process, event: &str) -> Value {
    let before = daemon.events(event).len();
    daemon.signal(Signal::SIGHUP);
    until(event, async || daemon.events(event).len() > before).await;
    daemon.events(event).remove(before)
}

#[tokio::test]
async fn secrets_rotate_without_a_restart_and_bad_ones_are_not_taken() {
    let mut rig = Rig::new().await;
    let (role, url) = rig.role("").await;
    let app = App::start(&mut rig, 204).await;
    let folder = rig.folder.path().to_owned();
    let keep = |name: &str, secret: &str| fs::write(folder.join(name), secret).unwrap();
    for (key, secret) in [
        ("singapay.client_secret", "sim-secret"),
        ("callback.secret", SECRET),
        ("database.url", &url),
    ] {
        keep(key, secret);
        rig.unset(key);
        rig.set(&format!("{key}_file"), folder.join(key).to_str().unwrap());
    }
    let daemon = rig.daemon().await;
    assert_eq!(hang_up(&daemon, "reloaded").await["changed"], "");

    let delivered = async |prefix: &str| {
        rig.track_paid("card", prefix, 1).await;
        until(prefix, async || !app.told(&format!("{prefix}1")).is_empty()).await;
    };
    // The good callback secret comes with something bad each time, so it is not taken either.
    keep("callback.secret", NEW_SECRET);
    for (key, bad, good, error) in [
        ("singapay.client_secret", "", "sim-secret", "is empty"),
        ("singapay.client_secret", "wrong-secret", "sim-secret", "got no token"),
        ("database.url", "postgres://nobody@127.0.0.1:1/x", &url, "does not work"),
    ] {
        keep(key, bad);
        let line = hang_up(&daemon, "reload_failed").await;
        assert!(line["error"].as_str().unwrap().contains(error), "{line}");
        keep(key, good);
    }
    // Nor is it when a login fails later, and the file is read again.
    keep("database.url", &url.replace(&role, "mistyped"));
    rig.sql(format!(
        "alter role {role} nologin; commit;
         select pg_terminate_backend(pid) from pg_stat_activity where usename = '{role}'"
    ))
    .await;
    daemon.logged("database_unavailable").await;
    rig.sql(format!("alter role {role} login")).await;
    delivered("OLD").await;

    let credentials =
        json!([{"client_id": "sim-client", "client_secret": "rotated", "api_key": "sim-key"}]);
    rig.scenario(json!({"credentials": credentials, "revoke_tokens": true})).await;
    rig.sql(format!("alter role {role} password 'second'")).await;
    keep("singapay.client_secret", "rotated");
    keep("database.url", &url.replace(":first@", ":second@"));
    rig.settings(&format!("callback.previous_secret = '{SECRET}'"));
    assert_eq!(hang_up(&daemon, "reloaded").await["changed"], "database, callback, singapay");
    delivered("BOTH").await;
    *app.secret.lock().unwrap() = Some(NEW_SECRET);
    delivered("NEW").await;
    let log = daemon.stop().await;
    assert!(log.events("paused").is_empty() && !log.says("rotated") && !log.says("wrong-secret"));
}

#[tokio::test]
async fn a_role_that_cannot_read_the_source_is_not_taken() {
    let mut rig = crate::sources::with_payments(0).await;
    let (role, url) = rig.role("").await;
    rig.unset("database.url");
    let with =
        |url: &str| rig.settings(&format!("database.url = '{url}'{}", crate::sources::PAYMENTS));
    with(&url);
    let daemon = rig.daemon().await;
    rig.sql(format!(
        "create role {role}_next login password 'first'; grant usage on schema reconciler to {role}_next;
         grant all on all tables in schema reconciler to {role}_next"
    ))
    .await;
    with(&url.replace(&role, &format!("{role}_next")));
    assert!(
        hang_up(&daemon, "reload_failed")
            .await
            .to_string()
            .contains("grant select on public.payments")
    );
}
