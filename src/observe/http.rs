//! `/healthz`, `/readyz` and `/metrics`.

use std::{io, sync::Arc, time::Instant};

use axum::{
    Router,
    http::{StatusCode, header},
    routing::get,
};
use tokio::net::TcpListener;

use super::{Health, Metrics};

pub async fn serve(
    listener: TcpListener,
    health: Arc<Health>,
    metrics: Arc<Metrics>,
) -> io::Result<()> {
    let (alive, ready) = (health.clone(), health.clone());
    let healthz = move || async move { answer("ok", alive.liveness(Instant::now())) };
    let readyz = move || async move { answer("ready", ready.readiness()) };
    let scrape = move || async move {
        ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], metrics.render(&health))
    };
    let routes = Router::new()
        .route("/healthz", get(healthz))
        .route("/readyz", get(readyz))
        .route("/metrics", get(scrape));
    axum::serve(listener, routes).await
}

fn answer(if_well: &str, result: Result<(), String>) -> (StatusCode, String) {
    match result {
        Ok(()) => (StatusCode::OK, format!("{if_well}\n")),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}
