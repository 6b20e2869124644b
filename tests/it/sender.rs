//! What the webhook and the callback share: redirects, TLS, and holding an endpoint.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use rustls::{
    ServerConfig, ServerConnection, StreamOwned, crypto::CryptoProvider, pki_types::PrivateKeyDer,
};

use crate::{
    callback::SECRET,
    support::{shop::*, *},
    webhooks::{RESEND, paid},
};

/// Answers each request with the status line and headers that `answer` gives for its path.
struct Door {
    port: u16,
    /// The head of each request.
    heard: Arc<Mutex<Vec<String>>>,
}

impl Door {
    fn open(
        port: u16,
        tls: Option<ServerConfig>,
        answer: impl Fn(&str) -> String + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let door = Self { port: listener.local_addr().unwrap().port(), heard: Arc::default() };
        let (heard, tls) = (door.heard.clone(), tls.map(Arc::new));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let _ = match &tls {
                    None => serve(stream, &heard, &answer),
                    Some(tls) => {
                        let session = ServerConnection::new(tls.clone()).unwrap();
                        serve(StreamOwned::new(session, stream), &heard, &answer)
                    }
                };
            }
        });
        door
    }

    fn paths(&self) -> Vec<String> {
        self.heard
            .lock()
            .unwrap()
            .iter()
            .map(|head| head.split(' ').nth(1).unwrap().into())
            .collect()
    }
}

fn serve(
    stream: impl Read + Write,
    heard: &Mutex<Vec<String>>,
    answer: &impl Fn(&str) -> String,
) -> std::io::Result<()> {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut head)? > 2 {}
    let lower = head.to_lowercase();
    let Some(length) = lower.lines().find_map(|line| line.strip_prefix("content-length: ")) else {
        return Ok(());
    };
    stream.read_exact(&mut vec![0; length.parse().unwrap()])?;
    let answer = answer(head.split(' ').nth(1).unwrap());
    heard.lock().unwrap().push(head);
    write!(
        stream.get_mut(),
        "HTTP/1.1 {answer}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
    )?;
    stream.get_mut().flush()
}

async fn shop_sending(webhook: &str) -> Shop {
    let shop = Shop::open().await;
    let (reading, _) = SETTINGS.split_once("write.success").unwrap();
    shop.settings(&format!("{reading}{RESEND}\n[source.webhook]\n{webhook}"));
    shop
}

async fn all_paid(shop: &Shop, count: u32) {
    shop.sql(format!(
        "insert into orders (id, number, made) select n, n, now() - interval '1h' from generate_series(1, {count}) n"
    ))
    .await;
    let payments = (1..=count).map(|id| shop.payment(VA, &id.to_string(), moment("-30m")));
    shop.scenario(json!({"payments": Vec::from_iter(payments)})).await;
}

async fn flags(shop: &Shop) -> String {
    shop.line("select count(review_reason) from reconciler.transactions").await
}

#[tokio::test]
async fn a_307_or_308_is_followed_on_the_same_host_and_any_other_redirect_is_shown() {
    let door = Door::open(0, None, |path| match path {
        "/hook" => "308 Moved\r\nLocation: /hook/".into(),
        "/hook/" => "307 Moved\r\nLocation: final?a=1".into(),
        "/away" => "308 Moved\r\nLocation: http://localhost:1/hook".into(),
        "/login" => "302 Found\r\nLocation: /sign-in?token=hush".into(),
        "/loop" => "307 Moved\r\nLocation: /loop".into(),
        _ => "200 OK".into(),
    });
    let url = |path: &str| format!("http://127.0.0.1:{}{path}", door.port);
    for (path, requests, shown) in [
        ("/hook", 3, "accepted by your handler"),
        ("/away", 1, "HTTP 308, Location: http://localhost:1/hook"),
        ("/login", 1, "HTTP 302, Location: /sign-in\n"),
        ("/loop", 6, "HTTP 307, Location: /loop"),
    ] {
        door.heard.lock().unwrap().clear();
        let shop = shop_sending(&format!("url = '{}'", url(path))).await;
        paid(&shop, 1).await;
        shop.once().await;
        let show = shop.cli(&["show", "1"]).await.ok();
        assert!(door.paths().len() == requests && show.says(shown), "{:?} {show:#?}", door.paths());
        assert!(door.heard.lock().unwrap().iter().all(|head| head.contains("\r\nX-Signature: ")));
    }

    let mut rig = Rig::new().await;
    rig.set("callback.url", &url("/hook"));
    rig.set("callback.secret", SECRET);
    rig.track_paid("card", "C", 1).await;
    rig.once().await;
    assert_eq!(rig.line("select count(*) from reconciler.deliveries").await, "0");
    let last = door.heard.lock().unwrap().pop().unwrap();
    assert!(last.starts_with("POST /hook/final?a=1 ") && last.contains("\r\nwebhook-signature: "));
}

#[tokio::test]
async fn with_send_to_tls_verifies_the_name_in_url() {
    // This installs the provider.
    http();
    let certified = rcgen::generate_simple_self_signed(["shop.example".to_owned()]).unwrap();
    let key = PrivateKeyDer::try_from(certified.signing_key.serialize_der()).unwrap();
    let provider = CryptoProvider::get_default().unwrap().clone();
    let tls = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_no_client_auth();
    let tls = tls.with_single_cert(vec![certified.cert.der().clone()], key).unwrap();
    let door = Door::open(0, Some(tls), |_| "200 OK".into());
    for (name, sent) in [("other.example", 0), ("shop.example", 1)] {
        let send_to = format!("send_to = 'https://127.0.0.1:{}'", door.port);
        let shop = shop_sending(&format!("url = 'https://{name}/hook'\n{send_to}")).await;
        let trusted = shop.folder.path().join("trusted.pem");
        std::fs::write(&trusted, certified.cert.pem()).unwrap();
        paid(&shop, 1).await;
        let run = Process::start(shop.command(&["run", "--once"]).env("SSL_CERT_FILE", trusted));
        assert_eq!(run.finish().await.ok().events("webhook_sent").len(), sent, "{name}");
    }
    let heard = door.heard.lock().unwrap();
    assert!(heard.len() == 1 && heard[0].contains("\r\nHost: shop.example\r\n"), "{heard:?}");
}

#[tokio::test]
async fn retry_after_holds_every_webhook_in_every_replica_with_one_warning_and_no_flag() {
    let answer = Arc::new(Mutex::new("429 Slow down\r\nRetry-After: 600"));
    let shared = answer.clone();
    let door = Door::open(0, None, move |_| (*shared.lock().unwrap()).into());
    let shop = shop_sending(&format!("url = 'http://127.0.0.1:{}/hook'", door.port)).await;
    all_paid(&shop, 150).await;
    let replicas = [shop.daemon().await, shop.daemon().await];
    shop.until_settled(150).await;
    tokio::time::sleep(Duration::from_secs(8)).await;
    for replica in replicas {
        assert!(replica.stop().await.events("webhook_failed").len() <= 1);
    }
    let tried = door.paths().len();
    assert!((1..=8).contains(&tried) && flags(&shop).await == "0", "{tried}");

    *answer.lock().unwrap() = "200 OK";
    shop.once_after("9 minutes").await;
    assert_eq!(door.paths().len(), tried);
    shop.once_after("70 seconds").await;
    assert_eq!(door.paths().len(), tried + 150);
}

#[tokio::test]
async fn a_handler_that_is_down_is_held_and_its_rows_are_flagged_only_when_they_are_late() {
    let port = throwaway::free_port().unwrap();
    let shop = shop_sending(&format!("url = 'http://127.0.0.1:{port}/hook'")).await;
    all_paid(&shop, 30).await;
    for span in ["0s", "7 minutes", "7 minutes"] {
        assert_eq!(shop.once_after(span).await.events("webhook_failed").len(), 1);
    }
    let tries = shop.line("select sum(write_attempts) <= 12 from reconciler.transactions").await;
    assert_eq!((&*tries, &*flags(&shop).await), ("t", "0"));
    shop.pass_time("1 minute").await;
    let daemon = shop.daemon().await;
    shop.until("count(review_reason) = 30 from reconciler.transactions").await;

    let door = Door::open(port, None, |_| "200 OK".into());
    shop.pass_time("1 minute").await;
    shop.until("count(review_reason) = 0 from reconciler.transactions").await;
    let log = daemon.stop().await;
    assert_eq!((door.paths().len(), log.events("needs_review").len()), (30, 30));
}
