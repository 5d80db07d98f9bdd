//! The service: readings from a broker, through worker threads, to results, alarms and metrics.

mod embedded;
mod hosted;
mod http;
mod intake;
mod metrics;
pub mod mqtt;
mod publish;
mod settings;
mod throttle;
pub mod topics;
mod workers;

pub use embedded::start_broker;
pub use settings::{LogFormat, Overrides, Settings};

use crate::estimate::Layout;
use anyhow::{Context, Result};
use intake::Intake;
use metrics::Metrics;
use mqtt::{Link, Message};
use std::cell::RefCell;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tracing::{info, warn};
use workers::Workers;

/// How long a shutdown waits for the last results to reach the broker.
const GRACE: Duration = Duration::from_secs(5);

pub struct Daemon {
    plants: Vec<Arc<Layout>>,
    settings: Settings,
    listener: TcpListener,
}

impl Daemon {
    pub async fn bind(plants: Vec<Arc<Layout>>, settings: Settings) -> Result<Self> {
        let listener = TcpListener::bind(&settings.listen).await;
        let listener = listener
            .with_context(|| format!("cannot listen on {}; choose another --listen", settings.listen))?;
        Ok(Self { plants, settings, listener })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Runs until `stop` is done, then hands the broker what is left.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<()> {
        let address = self.address()?;
        let Self { plants, settings, listener } = self;
        let routes = topics::Routes::new(&plants);
        let client_id = settings.client_id_for(&plants);
        let status = |state: &str| {
            let payload =
                serde_json::json!({ "type": "daemon", "state": state, "version": env!("CARGO_PKG_VERSION") });
            Message::retained(topics::daemon(&client_id), payload.to_string().into_bytes())
        };
        let mut options = settings.link(client_id.clone());
        (options.will, options.birth, options.filters) =
            (Some(status("offline")), Some(status("online")), routes.filters());
        let (sender, link) = Link::new(options);

        let metrics = Arc::new(Metrics::new(&plants, settings.max_tag_series)?);
        let workers = Workers::start(&plants, &settings, &sender, &metrics)?;
        let intake = RefCell::new(Intake::new(routes, workers, metrics.clone()));
        info!(plants = plants.len(), broker = %settings.broker, %client_id, "metrics and health at http://{address}");
        tokio::spawn(http::serve(listener, metrics.clone()));
        let mut link = std::pin::pin!(link.run(|event| intake.borrow_mut().handle(event)));
        tokio::select! {
            () = stop => info!("stopping"),
            () = &mut link => {}
        }

        let (was_connected, finished) = (metrics.is_connected(), intake.borrow_mut().workers.finish());
        let farewell = async {
            finished.await;
            sender.send([status("offline")]).await;
            sender.close().await;
        };
        let finish = async { tokio::join!(farewell, link) };
        if was_connected && tokio::time::timeout(GRACE, finish).await.is_err() {
            warn!("stopped before the last results had reached the broker");
        }
        Ok(())
    }
}

/// Done at SIGTERM or Ctrl-C. The handlers are in place once this returns.
pub fn termination() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        })
    }
    #[cfg(not(unix))]
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
