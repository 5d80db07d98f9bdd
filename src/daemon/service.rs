//! The daemon's life: start, reload and stop.

use super::intake::Intake;
use super::metrics::Metrics;
use super::mqtt::{Event, Link, Message};
use super::routes::Routes;
use super::store::{Journal, Loaded, States, Store};
use super::system::{self, Phase};
use super::workers::Workers;
use super::{Settings, http, publish, topics};
use crate::estimate::Layout;
use anyhow::{Context, Result};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tracing::{info, warn};

/// How long a stop or a reload waits for the last results to reach the broker.
const GRACE: Duration = Duration::from_secs(5);

pub type Plants = Vec<Arc<Layout>>;

pub struct Daemon {
    settings: Settings,
    store: Option<Arc<Store>>,
    listener: TcpListener,
}

impl Daemon {
    pub async fn bind(settings: Settings) -> Result<Self> {
        let store = settings.state_dir.as_deref().map(Store::open).transpose()?.map(Arc::new);
        let listener = TcpListener::bind(&settings.listen).await;
        let listener = listener
            .with_context(|| format!("cannot listen on {}; choose another --listen", settings.listen))?;
        Ok(Self { settings, store, listener })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Runs the plants until `next` gives others to run instead, or none.
    pub async fn run(self, mut plants: Plants, mut next: impl AsyncFnMut() -> Option<Plants>) -> Result<()> {
        let (address, Self { settings, store, listener }) = (self.address()?, self);
        let (metrics, client_id) =
            (Arc::new(Metrics::new(settings.max_tag_series)?), settings.client_id_for(&plants));
        let status = |state: &str| {
            let payload =
                serde_json::json!({ "type": "daemon", "state": state, "version": env!("CARGO_PKG_VERSION") });
            Message::retained(topics::daemon(&client_id), payload.to_string().into_bytes())
        };
        let link = settings.link(client_id.clone())?;
        tokio::spawn(http::serve(listener, metrics.clone()));
        let (mut kept, mut is_reload): (Option<States>, _) = (None, false);
        let mut filters = store.as_ref().map(|store| store.filters()).unwrap_or_default();
        loop {
            let (routes, mut options) = (Routes::new(&plants, settings.commands), link.clone());
            (options.will, options.birth, options.filters) =
                (Some(status("offline")), Some(status("online")), routes.filters.clone());
            options.is_persistent = options.is_reliable && !routes.has_sparkplug();
            options.earlier_filters.clone_from(&filters);
            filters = filters
                .into_iter()
                .chain(routes.filters.clone())
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect();
            let save_filters = |filters: &[String]| {
                if let Some(Err(error)) = store.as_ref().map(|store| store.save_filters(filters)) {
                    metrics.state_failed(&error);
                }
            };
            save_filters(&filters);
            let (mut subscribed, (sender, link)) = (Some(routes.filters.clone()), Link::new(options));
            let Loaded { states, entries, kept: damaged } = match (kept.take(), &store) {
                (None, Some(store)) => store.load(&plants)?,
                (states, _) => Loaded { states: states.unwrap_or_default(), ..Loaded::default() },
            };
            metrics.state_errors.increment(damaged);
            // At a start, a plant that is gone from here may have moved to another replica.
            if std::mem::replace(&mut is_reload, true) || settings.replicas == 1 {
                sender.send(publish::retractions(&states, &plants)).await;
            }
            let mut workers = Workers::start(&plants, &states, &settings, &sender, &metrics)?;
            workers.preload(entries);
            let journal = store.clone().map(|store| Journal::new(store, &plants, metrics.clone()));
            let intake = RefCell::new(Intake::new(routes, workers, journal, sender.clone(), metrics.clone()));
            info!(plants = plants.len(), broker = %settings.broker, %client_id, "the page, metrics and health are at http://{address}");
            system::notify(Phase::Ready);

            let mut link = Box::pin(link.run(|event| {
                if let Some(own) = subscribed.take_if(|_| matches!(event, Event::Subscribed { .. })) {
                    save_filters(&own);
                    filters = own;
                }
                intake.borrow_mut().handle(event);
            }));
            let watchdog = async {
                loop {
                    let is_working = intake.borrow().workers.are_working();
                    metrics.set_healthy(is_working);
                    is_working.then(|| system::notify(Phase::Alive));
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            };
            let successors = tokio::select! {
                successors = next() => successors,
                () = &mut link => None,
                () = watchdog => None,
            };
            system::notify(if successors.is_some() { Phase::Reloading } else { Phase::Stopping });
            info!("{}", if successors.is_some() { "reloading" } else { "stopping" });

            // What arrives from now on stays with the broker.
            sender.stop_taking();
            let (was_connected, mut finished) =
                (metrics.is_connected(), intake.borrow_mut().workers.finish());
            let farewell = async {
                finished.recv().await;
                sender.send(successors.is_none().then(|| status("offline"))).await;
                sender.close().await;
            };
            let grace = if was_connected { GRACE } else { Duration::ZERO };
            let is_delivered =
                tokio::time::timeout(grace, async { tokio::join!(farewell, &mut link) }).await.is_ok();
            drop(link);
            metrics.set_connected(false);
            match (&store, is_delivered) {
                (Some(store), true) => {
                    let states = kept.insert(intake.borrow().workers.states());
                    if let Err(error) = store.save(store.next_number(), states) {
                        metrics.state_failed(&error);
                    }
                }
                // The journal still has it all.
                (Some(_), false) => {}
                (None, _) => {
                    (was_connected && !is_delivered)
                        .then(|| warn!("the last results had not reached the broker"));
                    if successors.is_some() {
                        finished.recv().await;
                        kept = Some(intake.borrow().workers.states());
                    }
                }
            }
            let Some(successors) = successors else { return Ok(()) };
            plants = successors;
        }
    }
}
