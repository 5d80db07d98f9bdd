//! The read-only HTTP routes.

use super::metrics::Metrics;
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;

pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>) {
    let routes = Router::new()
        .route("/metrics", get(scrape))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness));
    let server = axum::serve(listener, routes.with_state(metrics.clone()));
    let upkeep = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            metrics.tidy();
        }
    };
    tokio::select! {
        ended = server.into_future() => tracing::error!("the HTTP server ended: {ended:?}"),
        () = upkeep => {}
    }
}

async fn scrape(State(metrics): State<Arc<Metrics>>) -> Result<impl IntoResponse, StatusCode> {
    // A large scrape must not hold up the broker's link, which shares this thread.
    let text = tokio::task::spawn_blocking(move || metrics.render())
        .await
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

async fn health(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    verdict(metrics.is_healthy(), "an estimator has made no progress for minutes\n")
}

async fn readiness(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    verdict(metrics.is_ready(), "not taking readings from the broker\n")
}

fn verdict(is_good: bool, otherwise: &'static str) -> (StatusCode, &'static str) {
    if is_good { (StatusCode::OK, "ok\n") } else { (StatusCode::SERVICE_UNAVAILABLE, otherwise) }
}
