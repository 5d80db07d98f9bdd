//! A command's way: it is checked, written down, obeyed and answered.

use super::{Hosted, Outputs};
use crate::daemon::outlet::{News, Outlet};
use crate::engine::{Action, Command};
use crate::ingest::format_time;
use crate::model::Nanos;
use tracing::info;

impl Hosted {
    pub(super) fn answer(&mut self, text: &str, out: &mut Outputs) {
        let json = serde_json::from_str(text).map_err(|error| error.to_string());
        let outcome = json.and_then(Command::from_json).and_then(|command| self.obey(command, out));
        info!(plant = self.layout.model.name, command = ?text, error = outcome.as_ref().err(), "an operator's command");
        out.messages.push(self.publisher.reply(text, outcome));
    }

    /// Returns its number. One that is refused changes nothing.
    fn obey(&mut self, mut command: Command, out: &mut Outputs) -> Result<u32, String> {
        command.given = self.plant.last_tick().map(|tick| format_time(tick).to_string());
        self.plant.complete(&mut command);
        let last = self.plant.corrections().last_number;
        let number = self
            .archive
            .as_ref()
            .map_or(last.saturating_add(1), |archive| archive.commands.number_for(&command, last));
        command.number = Some(number);
        if command.action.is_correction() {
            self.correct(&command)?;
        } else {
            self.plant.command(&command)?;
            // An alarm must be handled whether or not the disk is full.
            if let Some(Err(error)) = self.archive.as_mut().map(|archive| archive.commands.append(&command)) {
                out.metrics.archive_failed(&self.layout.model.name, &error);
            }
            if let Some(rebuild) = &mut self.rebuild {
                rebuild.note_command(command);
            }
            (&mut self.publisher, &mut self.archive).tell(
                &self.plant,
                News::Changes { restated: &[] },
                &mut out.messages,
            );
            self.view.record_alarms(&self.plant);
            self.note_unwritten();
        }
        Ok(number)
    }

    fn correct(&mut self, command: &Command) -> Result<(), String> {
        if command.action == Action::Confirm
            && command.to.is_none()
            && self.plant.named_alarm(command).is_none()
        {
            return Err(
                "no standing `alarm` has that id; for one that has cleared, say `to` when it stood".into()
            );
        }
        let correction = self.plant.correction_of(command)?;
        if let Some(reach) = self.plant.reach_of(&correction) {
            self.ensure_reach(reach)?;
        }
        if let Some(archive) = &mut self.archive {
            let written = archive.flush().and_then(|()| archive.commands.append(command));
            written.map_err(|error| format!("the archive cannot be written: {error:#}"))?;
        }
        self.plant.add_correction(correction);
        self.prepare_timeline();
        // One that is under way lacks this correction.
        (self.rebuild, self.retry_at) = (None, 0);
        Ok(())
    }

    fn ensure_reach(&self, reach: Nanos) -> Result<(), String> {
        let Some(archive) = &self.archive else {
            return Err("it reaches back to ticks that have been published, and this plant has no archive to work them out \
                        again from; start the daemon with --archive".into());
        };
        match archive.starts_after() {
            Some(last) if reach <= last => {
                let first = format_time(last + self.layout.model.timing.period);
                Err(format!("the archive reaches back only to {first}"))
            }
            _ => Ok(()),
        }
    }
}
