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
    let healthz = move || async move {
        match alive.stuck(Instant::now()) {
            None => (StatusCode::OK, "ok\n".into()),
            Some(name) => (StatusCode::SERVICE_UNAVAILABLE, format!("the {name} loop is stuck\n")),
        }
    };
    let readyz = move || async move {
        match ready.is_ready() {
            true => (StatusCode::OK, "ready\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "starting, or waiting for Postgres\n"),
        }
    };
    let scrape = move || async move {
        ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], metrics.render(health.is_ready()))
    };
    let routes = Router::new()
        .route("/healthz", get(healthz))
        .route("/readyz", get(readyz))
        .route("/metrics", get(scrape));
    axum::serve(listener, routes).await
}
