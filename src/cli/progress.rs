//! Shows on stderr how a long command is getting on. A short one shows nothing.
//!
//! A terminal gets one line that changes. A log gets a new line now and then.

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use parking_lot::Mutex;
use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

const QUIET_FOR: Duration = Duration::from_secs(2);
const BAR_EVERY: Duration = Duration::from_millis(200);
const LINE_EVERY: Duration = Duration::from_secs(5);
/// Of the alarms that come before anything is shown, this many wait to be.
const MOST_WAITING: usize = 100;

pub struct Progress {
    state: Arc<Mutex<State>>,
    /// The thread ends when its sender is dropped.
    teller: Option<(Sender<()>, JoinHandle<()>)>,
}

#[derive(Default)]
struct State {
    doing: String,
    /// The share of that which is done, if it is known.
    share: Option<f64>,
    /// Once the command has proved long. It is hidden unless stderr is a terminal.
    bar: Option<ProgressBar>,
    waiting_alarms: Vec<String>,
}

impl Progress {
    pub fn start(doing: &str) -> Self {
        let state = Arc::new(Mutex::new(State { doing: doing.into(), ..State::default() }));
        let (shared, (sender, receiver)) = (state.clone(), channel());
        let thread = std::thread::Builder::new().spawn(move || keep_telling(&shared, &receiver));
        Self { state, teller: thread.ok().map(|thread| (sender, thread)) }
    }

    /// For a command whose own output is on the terminal as it goes.
    pub fn hidden() -> Self {
        Self { state: Arc::default(), teller: None }
    }

    pub fn set(&self, doing: impl Into<String>, share: Option<f64>) {
        let mut state = self.state.lock();
        (state.doing, state.share) = (doing.into(), share);
    }

    pub fn set_share(&self, share: f64) {
        self.state.lock().share = Some(share);
    }

    pub fn alarm(&self, line: String) {
        let mut state = self.state.lock();
        if let Some(bar) = &state.bar {
            bar.suspend(|| super::tell("alarm", line));
        } else if state.waiting_alarms.len() < MOST_WAITING {
            state.waiting_alarms.push(line);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.teller.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

fn keep_telling(state: &Mutex<State>, end: &Receiver<()>) {
    let goes_on_for = |time: Duration| end.recv_timeout(time) == Err(RecvTimeoutError::Timeout);
    if !goes_on_for(QUIET_FOR) {
        return;
    }
    let style =
        ProgressStyle::with_template("{spinner} {msg}").unwrap_or_else(|_| ProgressStyle::default_spinner());
    let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr()).with_style(style);
    let mut shared = state.lock();
    for line in shared.waiting_alarms.drain(..) {
        super::tell("alarm", line);
    }
    shared.bar = Some(bar.clone());
    drop(shared);

    let is_terminal = std::io::stderr().is_terminal();
    loop {
        let line = state.lock().line();
        if is_terminal {
            bar.set_message(line);
            bar.tick();
        } else {
            super::tell("progress", line);
        }
        if !goes_on_for(if is_terminal { BAR_EVERY } else { LINE_EVERY }) {
            return bar.finish_and_clear();
        }
    }
}

impl State {
    fn line(&self) -> String {
        match self.share {
            Some(share) => format!("{}, {:.0}%", self.doing, 100.0 * share.clamp(0.0, 1.0)),
            None => self.doing.clone(),
        }
    }
}
