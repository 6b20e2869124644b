//! A small shop that knows nothing of the daemon: a table of orders, and a webhook handler that
//! checks Singapay's signature and ships.

use std::sync::Arc;

use axum::{
    Router,
    body::Bytes,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::post,
};
use ring::{digest, hmac};
use serde_json::Value;
use sqlx::PgConnection;
use tokio::{net::TcpListener, sync::Mutex};

use crate::{cli::output::print, model::money::Amount};

pub const ORDER: &str = "KOPI-42";
pub const TOTAL: u32 = 185_000;
const PATH: &str = "/singapay/webhook";

/// The `[[source]]` that is all it takes.
pub fn settings(listener: &TcpListener) -> std::io::Result<String> {
    Ok(format!(
        r#"[[source]]
        name = "shop"
        table = "shop_orders"
        key = "code"
        status = "state"
        pending = ["unpaid"]
        read.kind = "'payment_link'"
        read.reference = "code"
        read.amount = "total"
        read.created_at = "made_at"
        write.success = {{ action = "webhook", status = "shipped" }}
        webhook.url = "http://{}{PATH}""#,
        listener.local_addr()?
    ))
}

pub async fn open(mut conn: PgConnection, listener: TcpListener) -> sqlx::Result<()> {
    let table = "create table shop_orders (code text primary key, total bigint,
        state text default 'unpaid', made_at timestamptz default now() - interval '1 hour')";
    sqlx::query(table).execute(&mut conn).await?;
    let order = sqlx::query("insert into shop_orders values ($1, $2)");
    order.bind(ORDER).bind(i64::from(TOTAL)).execute(&mut conn).await?;
    let routes = Router::new().route(PATH, post(handle)).with_state(Arc::new(Mutex::new(conn)));
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(())
}

pub async fn state(conn: &mut PgConnection) -> sqlx::Result<String> {
    sqlx::query_scalar("select state from shop_orders").fetch_one(conn).await
}

pub fn total() -> String {
    Amount(TOTAL.into()).rupiah()
}

async fn handle(
    State(conn): State<Arc<Mutex<PgConnection>>>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<(), StatusCode> {
    let header = |name| headers.get(name).and_then(|it| it.to_str().ok()).unwrap_or_default();
    let signed = format!(
        "POST:{PATH}:{}:{}:{}",
        header("authorization").trim_start_matches("Bearer "),
        hex::encode(digest::digest(&digest::SHA256, &body)),
        header("x-timestamp")
    );
    let (key, signature) =
        (hmac::Key::new(hmac::HMAC_SHA512, b"sim-secret"), hex::decode(header("x-signature")));
    hmac::verify(&key, signed.as_bytes(), &signature.unwrap_or_default())
        .map_err(|_| StatusCode::UNAUTHORIZED)?;

    let body: Value = serde_json::from_slice(&body).map_err(|_| StatusCode::BAD_REQUEST)?;
    let order = body["data"]["payment"]["additional_info"]["payment_link"]["reff_no"].as_str();
    let ship = sqlx::query_scalar(
        "update shop_orders set state = 'shipped' where code = $1 returning code",
    );
    let order: String = ship
        .bind(order)
        .fetch_one(&mut *conn.lock().await)
        .await
        .map_err(|_| StatusCode::NOT_FOUND)?;
    let _ = print(format!(
        "       the shop's handler got the webhook that it missed, and shipped {order}"
    ));
    Ok(())
}
