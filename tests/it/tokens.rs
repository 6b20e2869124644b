//! Tokens, credentials and the proxy.

use crate::support::*;

#[tokio::test]
async fn both_schemes_fetch_one_token_for_many_rows() {
    let mut rig = Rig::new().await;
    for version in ["1.0", "1.1"] {
        rig.set("singapay.token_version", version);
        rig.track_paid("card", version, 40).await;
        rig.once().await;
    }
    let calls: Vec<_> = rig.requests("token").await.into_iter().map(|seen| seen.target).collect();
    assert_eq!(calls, ["/api/v1.0/access-token/b2b", "/api/v1.1/access-token/b2b"]);
    rig.until_settled(80).await;
}

#[tokio::test]
async fn a_token_is_renewed_before_it_expires() {
    let mut rig = Rig::new().await;
    rig.set("singapay.rate_limit", "4/s");
    rig.scenario(json!({"gateway": {"token_seconds": 10}})).await;
    rig.track_paid("card", "C", 45).await;
    assert_eq!(rig.once().await.events("stopped")[0]["errors"], 0);
    assert!(rig.requests("token").await.len() >= 2);
}

#[tokio::test]
async fn after_a_401_the_token_is_renewed_once_and_the_row_waits() {
    let rig = Rig::new().await;
    let _daemon = rig.daemon().await;
    rig.track_paid("card", "BEFORE", 1).await;
    rig.until_settled(1).await;
    rig.scenario(json!({"revoke_tokens": true})).await;
    rig.track_paid("card", "AFTER", 10).await;
    rig.until_settled(11).await;
    assert_eq!(rig.requests("token").await.len(), 2);
    assert!(rig.closest_pair().await >= 5 * SECOND);
}

#[tokio::test]
async fn replicas_whose_tokens_revoke_each_other_do_not_loop() {
    let mut rig = Rig::new().await;
    rig.set("singapay.rate_limit", "40/s");
    rig.scenario(json!({"gateway": {"one_token": true}})).await;
    let _daemons = (rig.daemon().await, rig.daemon().await);
    rig.track_paid("card", "C", 300).await;
    rig.until_settled(300).await;
    let tokens = rig.requests("token").await.len();
    assert!((3..=14).contains(&tokens), "{tokens} token calls");
}

#[tokio::test]
async fn an_account_uses_its_own_credentials() {
    let rig = Rig::new().await;
    rig.scenario(json!({"credentials": [
        {"client_id": "sim-client", "client_secret": "sim-secret", "api_key": "sim-key"},
        {"client_id": "b", "client_secret": "007123", "api_key": "b-key", "accounts": ["BRANCH"]},
    ]}))
    .await;
    rig.track_paid("card", "C", 4).await;
    rig.sql("update reconciler.transactions set account_id = 'BRANCH' where id > 2").await;

    rig.settings("[[singapay.credentials]]\naccounts = ['BRANCH']\nclient_id = 'b'\nclient_secret = 'wrong'\napi_key = 'b-key'");
    let refused = rig.cli(&["run", "--once"]).await.failed(1, "credentials_refused");
    assert_eq!(refused.events("paused")[0]["scope"], "all requests for account BRANCH");
    assert_eq!(rig.states().await, ["C1 success", "C2 success", "C3 pending", "C4 pending"]);

    rig.pass_time("1 minute").await;
    let mut mended = rig.command(&["run", "--once"]);
    let mended =
        Process::start(mended.env("RECONCILER_SINGAPAY__CREDENTIALS__0__CLIENT_SECRET", "007123"))
            .finish()
            .await
            .ok();
    assert_eq!((mended.events("resumed").len(), mended.events("settled").len()), (1, 2));
}

#[tokio::test]
async fn requests_go_through_the_proxy() {
    let mut rig = Rig::new().await;
    // Nothing listens at the base URL, and the simulator answers a proxy's requests as its own.
    let nowhere = format!("http://127.0.0.1:{}", throwaway::free_port().unwrap());
    rig.set("singapay.proxy", &rig.gateway.clone());
    rig.set("singapay.base_url", &nowhere);
    rig.track_paid("card", "C", 1).await;
    rig.once().await;
    assert_eq!(rig.states().await, ["C1 success"]);
    assert!(rig.requests("").await.iter().all(|seen| seen.target.starts_with(&nowhere)));
}

#[tokio::test]
async fn a_kind_that_always_gets_401_ages_and_pauses_alone() {
    let mut rig = Rig::new().await;
    rig.set("singapay.rate_limit", "10/s");
    rig.set("polling.review_after", "1s");
    rig.scenario(json!({"faults": [{"kind": "ewallet", "reply": {"http": 401}}]})).await;
    rig.sql("insert into reconciler.transactions (kind, reference) select case when n % 2 = 0 then 'card' else 'ewallet' end, n from generate_series(1, 8) n").await;
    rig.everything_is("pending").await;
    let daemon = rig.daemon().await;
    rig.until("exists (select from reconciler.transactions where kind = 'ewallet' and review_reason = 'overdue')").await;
    let pause = daemon.logged("paused").await;
    assert_eq!(pause["scope"], "ewallet requests for account MAIN");
    assert_eq!(rig.requests("token").await.len(), 2);
}
