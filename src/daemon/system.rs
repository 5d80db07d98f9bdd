//! The wall clock, signals, and what systemd is told.

use crate::model::Nanos;
use anyhow::Result;
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub fn now() -> Nanos {
    jiff::Timestamp::now().as_nanosecond() as Nanos
}

pub enum Phase {
    Ready,
    Alive,
    Reloading,
    Stopping,
}

/// Does nothing unless systemd is listening.
pub fn notify(phase: Phase) {
    let state = match phase {
        Phase::Ready => NotifyState::Ready,
        Phase::Alive => NotifyState::Watchdog,
        Phase::Reloading => NotifyState::Reloading,
        Phase::Stopping => NotifyState::Stopping,
    };
    let _ = sd_notify::notify(&[state]);
}

/// Done at SIGTERM or Ctrl-C. The handlers are in place once this returns.
pub fn termination() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

pub fn hangups() -> Result<Signal> {
    Ok(signal(SignalKind::hangup())?)
}

/// Gives the memory that has been freed back to the system. A checkpoint copies the history, on one thread or another,
/// and glibc would keep the largest such copy for each of them.
pub fn release_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: It takes no pointer, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}
