//! The read-only HTTP routes.

use super::Settings;
use super::metrics::Metrics;
use super::page::LivePage;
use axum::Router;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse};
use axum::routing::get;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

const CONNECTIONS: usize = 128;
/// How long a connection may wait for a request.
const IDLE: Duration = Duration::from_secs(20);

pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>, settings: Settings) {
    let page = Arc::new(LivePage::new(metrics.clone(), settings));
    let routes = Router::new()
        .route("/metrics", get(scrape))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/", get(async || Html(crate::page::live_html())))
        .route("/page/{*path}", get(page_data).with_state(page));
    let server = accept(listener, routes.with_state(metrics.clone()));
    let upkeep = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            metrics.tidy();
        }
    };
    tokio::join!(server, upkeep);
}

/// The oldest connection makes room for a new one, so that idle ones can never shut out a probe.
async fn accept(listener: TcpListener, routes: Router) {
    let mut open = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        if open.len() >= CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        let mut server = hyper::server::conn::http1::Builder::new();
        server.timer(TokioTimer::new()).header_read_timeout(IDLE);
        open.push_back(tokio::spawn(
            server.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone())),
        ));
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
    verdict(if metrics.is_healthy() {
        Ok(())
    } else {
        Err("an estimator has made no progress for minutes\n".into())
    })
}

async fn readiness(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    verdict(metrics.readiness())
}

fn verdict(outcome: Result<(), String>) -> (StatusCode, String) {
    outcome.map_or_else(
        |reasons| (StatusCode::SERVICE_UNAVAILABLE, reasons),
        |()| (StatusCode::OK, "ok\n".into()),
    )
}

async fn page_data(
    State(page): State<Arc<LivePage>>,
    Path(path): Path<String>,
) -> Result<impl IntoResponse, StatusCode> {
    let answer = tokio::task::spawn_blocking(move || page.answer(&path));
    Ok((
        [(header::CONTENT_TYPE, "application/json")],
        answer.await.ok().flatten().ok_or(StatusCode::NOT_FOUND)?,
    ))
}
