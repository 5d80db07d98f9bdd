//! The daemon's life: start, reload and stop.

use super::intake::Intake;
use super::metrics::Metrics;
use super::mqtt::{Event, Link, Message, Options, Priority, Sender};
use super::outputs::{EdgeNode, NodeName, Umh};
use super::routes::Routes;
use super::settings::Output;
use super::store::{FatalTicks, Finals, Journal, States, Store};
use super::system::{self, Phase};
use super::watchdog::Watchdog;
use super::workers::{Handover, Job, Workers};
use super::{Settings, http, publish};
use crate::edits::Inventory;
use crate::estimate::Layout;
use anyhow::{Context, Result, ensure};
use futures_util::future::{Either, select};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

/// How long a stop waits for the last ticks, and for their results to reach the broker.
const GRACE: Duration = Duration::from_secs(20);
/// How long a reload waits for the broker, whose messages the next link takes over. A stop waits as long for a
/// broker that is away.
const SHORT_GRACE: Duration = Duration::from_secs(1);
/// How often the workers are looked after, and how often their progress is judged.
const DISPATCH_EVERY: Duration = Duration::from_millis(20);
const LOOK_EVERY: Duration = Duration::from_millis(500);

pub type Plants = Vec<Arc<Layout>>;

pub struct Daemon {
    settings: Settings,
    store: Option<Arc<Store>>,
    listener: TcpListener,
}

impl Daemon {
    pub async fn bind(settings: Settings) -> Result<Self> {
        let store = settings.state_dir.as_deref().map(Store::open).transpose()?.map(Arc::new);
        if let Some(folder) = &settings.archive {
            let probe = std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
            probe.with_context(|| format!("{}: cannot use the archive's directory", folder.display()))?;
        }
        let listener = TcpListener::bind(&settings.listen).await;
        let listener = listener
            .with_context(|| format!("cannot listen on {}; choose another --listen", settings.listen))?;
        Ok(Self { settings, store, listener })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Runs the plants until `next` gives others to run instead, or none. It fails if a stop leaves results unpublished.
    pub async fn run(self, plants: Plants, next: impl AsyncFnMut() -> Option<Plants>) -> Result<()> {
        let (address, Self { settings, store, listener }) = (self.address()?, self);
        let metrics = Arc::new(Metrics::new(settings.max_tag_series)?.with_replicas(settings.replicas));
        let options = settings.link(settings.client_id_for(&plants))?;
        tokio::spawn(http::serve(listener, metrics.clone(), settings.clone()));
        let filters = store.as_ref().map(|store| store.filters()).unwrap_or_default();
        let node_name = settings
            .outputs
            .contains(&Output::Sparkplug)
            .then(|| NodeName::new(&settings, &options.client_id));
        let of_umh = settings.outputs.contains(&Output::Umh).then(|| Umh::root(&settings) + "#");
        let mut service = Service {
            output_filters: node_name.iter().map(NodeName::filter).chain(of_umh).collect(),
            edge_node: node_name.map(|name| Arc::new(EdgeNode::new(name, &settings))),
            settings,
            store,
            fatal_ticks: None,
            finals: None,
            metrics,
            options,
            filters,
            sender: Sender::new(),
            watchdog: Watchdog::default(),
        };
        let workers = service.first_workers(&plants)?;
        let Some(node) = service.edge_node.clone() else {
            return service.run(address, plants, workers, next).await;
        };
        let link = node.clone().run(service.options.clone());
        let life = async {
            let outcome = service.run(address, plants, workers, next).await;
            (outcome, if node.close() { SHORT_GRACE } else { Duration::ZERO })
        };
        // The node's link ends only once it has been closed.
        match select(pin!(life), pin!(link)).await {
            Either::Left(((outcome, grace), link)) => {
                let _ = timeout(grace, link).await;
                outcome
            }
            Either::Right(((), life)) => life.await.0,
        }
    }
}

/// What lasts through reloads.
struct Service {
    settings: Settings,
    store: Option<Arc<Store>>,
    fatal_ticks: Option<Arc<FatalTicks>>,
    finals: Option<Arc<Finals>>,
    metrics: Arc<Metrics>,
    options: Options,
    /// Those that the broker's session may hold.
    filters: Vec<String>,
    sender: Sender,
    edge_node: Option<Arc<EdgeNode>>,
    /// They cover what it publishes in the further forms.
    output_filters: Vec<String>,
    watchdog: Watchdog,
}

impl Service {
    async fn run(
        &mut self,
        address: SocketAddr,
        mut plants: Plants,
        mut workers: Workers,
        mut next: impl AsyncFnMut() -> Option<Plants>,
    ) -> Result<()> {
        loop {
            let Options { broker, client_id, .. } = &self.options;
            info!(plants = plants.len(), %broker, %client_id, "the page, metrics and health are at http://{address}");
            let (halted, successors) = self.serve(&plants, workers, &mut next).await;
            let Some(successors) = successors else { return self.finish(&halted) };
            workers = self.next_workers(&plants, halted.hand_over(), &successors);
            plants = successors;
        }
    }

    fn status(&self, state: &str) -> Message {
        let payload =
            serde_json::json!({ "type": "daemon", "state": state, "version": env!("CARGO_PKG_VERSION") });
        Message::retained(
            self.settings.topic_prefix.daemon(&self.options.client_id),
            payload.to_string().into_bytes(),
        )
        .with_priority(Priority::Urgent)
    }

    fn workers(&self, plants: &Plants, states: &States) -> Workers {
        let workers = Workers::new(plants, states, &self.settings, &self.sender, &self.metrics);
        if let Some(fatal_ticks) = &self.fatal_ticks {
            workers.watch_ticks(plants, fatal_ticks);
        }
        if let Some(finals) = &self.finals {
            workers.keep_finals(plants, finals);
        }
        if let Some(node) = &self.edge_node {
            workers.join(plants, node);
        }
        workers
    }

    fn first_workers(&mut self, plants: &Plants) -> Result<Workers> {
        let loaded = self.store.as_ref().map(|store| store.load(plants)).transpose()?.unwrap_or_default();
        self.metrics.state_errors.increment(loaded.kept);
        if let Some(store) = &self.store
            && let Err(error) = store.load_history(&self.metrics.show(plants))
        {
            self.metrics.state_failed(&error);
        }
        let fatal_ticks = self.store.as_ref().map(|store| store.fatal_ticks());
        self.fatal_ticks =
            fatal_ticks.and_then(|ticks| ticks.inspect_err(|error| self.metrics.state_failed(error)).ok());
        let finals = self.store.as_ref().map(|store| store.finals());
        self.finals =
            finals.and_then(|finals| finals.inspect_err(|error| self.metrics.state_failed(error)).ok());
        // A plant that is gone from here may have moved to another replica.
        if self.settings.replicas == 1 {
            publish::retract(&loaded.states, plants, &self.settings, &self.sender);
        }
        let mut workers = self.workers(plants, &loaded.states);
        for entry in loaded.entries {
            workers.post(entry);
        }
        workers.deliver_all();
        Ok(workers)
    }

    /// They go on where the others halted. The journal keeps all of that until their first checkpoint.
    fn next_workers(&self, earlier: &Plants, handover: Handover, plants: &Plants) -> Workers {
        publish::retract(&handover.states, plants, &self.settings, &self.sender);
        publish::retract_values(earlier, plants, &self.settings, &self.sender);
        publish::end_flags(earlier, &handover.states, plants, &self.settings, &self.sender);
        for (name, state) in
            handover.states.iter().filter(|(name, _)| plants.iter().all(|plant| plant.model.name != **name))
        {
            for line in Inventory::of(&state.records).lines() {
                warn!(plant = name, "the plant no longer runs, which drops these {line}");
            }
        }
        let mut workers = self.workers(plants, &handover.states);
        for (before, entries) in
            earlier.iter().zip(handover.entries).filter(|(_, entries)| !entries.is_empty())
        {
            let Some(place) = plants.iter().position(|plant| plant.model.name == before.model.name) else {
                continue;
            };
            let numbers = plants[place].model.sensor_numbers();
            for mut entry in entries {
                if let Some(sensor) = entry.sensor() {
                    let Some(&number) = numbers.get(before.model.sensors[*sensor as usize].tag.as_str())
                    else {
                        continue;
                    };
                    *sensor = number as u32;
                }
                workers.post_to(place, Job::Entry(entry));
            }
        }
        workers.deliver_all();
        workers
    }

    fn save_filters(&self, filters: &[String]) {
        if let Some(Err(error)) = self.store.as_ref().map(|store| store.save_filters(filters)) {
            self.metrics.state_failed(&error);
        }
    }

    fn link(&mut self, routes: &Routes) -> Link {
        let options = Options {
            will: Some(self.status("offline")),
            birth: Some(self.status("online")),
            filters: routes.filters.clone(),
            earlier_filters: self.filters.clone(),
            is_persistent: self.options.is_reliable && !routes.has_sparkplug(),
            away_since: self.options.away_since.or_else(|| self.store.as_ref()?.last_written()),
            ..self.options.clone()
        };
        Link::new(options, &self.sender)
    }

    /// Runs the plants until `next` answers, and then halts their workers.
    async fn serve(
        &mut self,
        plants: &Plants,
        workers: Workers,
        next: &mut impl AsyncFnMut() -> Option<Plants>,
    ) -> (Workers, Option<Plants>) {
        let routes = Routes::new(plants, &self.settings.topic_prefix, self.settings.commands)
            .with_most_filters(self.options.most_filters)
            .without(&self.output_filters);
        let (link, filters, mut watchdog) =
            (self.link(&routes), routes.filters.clone(), std::mem::take(&mut self.watchdog));
        let journal = self.store.clone().map(|store| Journal::new(store, plants, self.metrics.clone()));
        let intake =
            RefCell::new(Intake::new(routes, workers, journal, self.sender.clone(), self.metrics.clone()));
        system::notify(Phase::Ready);

        let mut in_session = self.filters.clone();
        let link = link.run(|event| {
            let now_in_session = match event {
                Event::Connected => in_session.iter().chain(&filters).cloned().collect(),
                Event::Subscribed { .. } => filters.iter().cloned().collect(),
                _ => BTreeSet::new(),
            };
            if !now_in_session.is_empty() && !now_in_session.iter().eq(&in_session) {
                in_session = now_in_session.into_iter().collect();
                self.save_filters(&in_session);
            }
            intake.borrow_mut().handle(event);
        });
        let life = async {
            let mut link = Box::pin(link);
            let successors = tokio::select! {
                successors = next() => successors,
                () = &mut link => None,
            };
            system::notify(if successors.is_some() { Phase::Reloading } else { Phase::Stopping });
            info!("{}", if successors.is_some() { "reloading" } else { "stopping" });
            // What arrives from now on stays with the broker.
            self.sender.stop_taking();
            tokio::select! {
                () = self.wind_down(&intake, successors.is_some()) => {}
                () = link => {}
            }
            successors
        };
        let successors = tokio::select! {
            successors = life => successors,
            () = self.watch(&intake, &mut watchdog) => None,
        };
        self.metrics.set_connected(false);
        (self.filters, self.watchdog, self.options.away_since) = (in_session, watchdog, Some(super::now()));
        (intake.into_inner().workers, successors)
    }

    /// Never ends.
    async fn watch(&self, intake: &RefCell<Intake>, watchdog: &mut Watchdog) {
        loop {
            watchdog.look(&self.metrics, &intake.borrow().workers.loads(), self.sender.backlog());
            if self.metrics.is_healthy() {
                system::notify(Phase::Alive);
            }
            let looked = Instant::now();
            while looked.elapsed() < LOOK_EVERY {
                sleep(DISPATCH_EVERY).await;
                intake.borrow().workers.dispatch();
            }
        }
    }

    /// A reload waits only for the ticks that are under way. A stop works off the readings too, for a while.
    /// Then it closes the link, and ends if that takes too long.
    async fn wind_down(&self, intake: &RefCell<Intake>, is_reload: bool) {
        let began = Instant::now();
        let has_halted = || intake.borrow().workers.has_halted();
        if is_reload {
            intake.borrow().workers.halt();
            until(has_halted).await;
        } else {
            intake.borrow_mut().end_backlog();
            intake.borrow_mut().workers.is_stopping = true;
            let _ = timeout(GRACE, until(|| intake.borrow().workers.waiting() == 0)).await;
            intake.borrow().workers.halt();
            let _ = timeout(SHORT_GRACE, until(has_halted)).await;
            self.sender.send([self.status("offline")]);
        }
        self.sender.close();
        let is_needed = !is_reload && self.sender.backlog().undelivered > 0;
        let grace = match (self.metrics.is_connected(), is_reload) {
            (true, false) => GRACE.saturating_sub(began.elapsed()).max(SHORT_GRACE),
            (false, _) if !is_needed => Duration::ZERO,
            _ => SHORT_GRACE,
        };
        sleep(grace).await;
    }

    /// Stores the state if nothing is left undone. Otherwise the journal still has it all.
    fn finish(&self, workers: &Workers) -> Result<()> {
        let (undelivered, waiting) = (self.sender.backlog().undelivered, workers.waiting());
        if let Some(store) = &self.store {
            store.save_history(&self.metrics);
        }
        if self.store.is_none() || undelivered + waiting > 0 {
            workers.close_archives(self.store.is_some());
        }
        let fate = if self.store.is_some() { "the next start makes up for them" } else { "they are lost" };
        ensure!(
            undelivered == 0 && waiting == 0,
            "{undelivered} results and alarms were not published, and {waiting} readings not estimated; {fate}"
        );
        let Some(store) = &self.store else { return Ok(()) };
        let saved = store.save(store.next_number(), &workers.hand_over().states);
        saved.map(drop).context("the state could not be stored, so the next start goes on from an older one")
    }
}

async fn until(is_so: impl Fn() -> bool) {
    while !is_so() {
        sleep(Duration::from_millis(2)).await;
    }
}
