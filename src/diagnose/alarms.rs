//! The standing alarms, what operators have done about them, and which changes to tell.

use crate::model::Nanos;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum AlarmState {
    Raised,
    Updated,
    Cleared,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Bias,
    Imbalance,
    Stuck,
    Range,
    Silent,
}

/// What is thought to be wrong.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Verdict {
    pub kind: Kind,
    pub sensors: Vec<usize>,
    pub equations: Vec<usize>,
    /// The bias and its sigma, where there is one cause that it can belong to.
    pub size: Option<(f64, f64)>,
    pub normalized: Option<f64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Alarm {
    pub number: u64,
    pub state: AlarmState,
    /// The tick of its latest change.
    pub time: Nanos,
    pub since: Nanos,
    /// Empty until it is first told.
    pub id: String,
    pub verdict: Verdict,
    pub is_acknowledged: bool,
    pub shelved_until: Option<Nanos>,
    /// The sentence that was told with the latest change.
    pub message: String,
    is_changed: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Alarms {
    raised: u64,
    standing: Vec<Alarm>,
}

impl Alarms {
    pub fn standing(&self) -> impl Iterator<Item = &Alarm> {
        self.standing.iter().filter(|alarm| alarm.state.stands())
    }

    pub fn raise(&mut self, since: Nanos, verdict: Verdict) -> u64 {
        self.raised += 1;
        self.standing.push(Alarm {
            number: self.raised,
            state: AlarmState::Raised,
            time: since,
            since,
            id: String::new(),
            verdict,
            is_acknowledged: false,
            shelved_until: None,
            message: String::new(),
            is_changed: true,
        });
        self.raised
    }

    /// Changes an alarm if its causes have changed, or its bias by more than noise and a quarter.
    pub fn revise(&mut self, number: u64, verdict: Verdict) {
        let Some(alarm) = self.standing.iter_mut().find(|alarm| alarm.number == number) else { return };
        let (told, now) = (&alarm.verdict, &verdict);
        let has_moved = told
            .size
            .zip(now.size)
            .is_some_and(|(a, b)| (a.0 - b.0).abs() > (3.0 * a.1.hypot(b.1)).max(0.25 * a.0.abs()));
        if has_moved
            || (told.kind, &told.sensors, &told.equations) != (now.kind, &now.sensors, &now.equations)
        {
            // An acknowledgement does not cover sensors that have joined since.
            alarm.is_acknowledged &= now.sensors.iter().all(|sensor| told.sensors.contains(sensor));
            alarm.verdict = verdict;
            alarm.touch(alarm.shelved_until.is_none());
        }
    }

    /// After an edit of the plant file. An alarm with no cause left is over.
    pub fn renumber(&mut self, sensors: &[Option<usize>], equations: &[Option<usize>]) {
        for Alarm { verdict, state, is_changed, .. } in &mut self.standing {
            for (own, moved) in [(&mut verdict.sensors, sensors), (&mut verdict.equations, equations)] {
                *own = own.iter().filter_map(|&old| moved[old]).collect();
            }
            if verdict.sensors.is_empty() && verdict.equations.is_empty() {
                (*state, *is_changed) = (AlarmState::Cleared, true);
            }
        }
    }

    pub fn clear(&mut self, number: u64) {
        for alarm in self.standing.iter_mut().filter(|alarm| alarm.number == number) {
            (alarm.state, alarm.is_changed) = (AlarmState::Cleared, true);
        }
    }

    /// Does an operator's `action` to the alarms that are `chosen`, and returns how many there were.
    pub fn handle(&mut self, chosen: impl Fn(&Alarm) -> bool, action: impl Fn(&mut Alarm)) -> usize {
        let alarms = self.standing.iter_mut().filter(|alarm| alarm.state.stands() && chosen(alarm));
        alarms.fold(0, |count, alarm| {
            action(alarm);
            alarm.touch(true);
            count + 1
        })
    }

    /// Adds the alarms that have changed to `changes`, once `word` has given each its id and message.
    pub fn tell(&mut self, time: Nanos, word: impl Fn(&mut Alarm), changes: &mut Vec<Alarm>) {
        for alarm in &mut self.standing {
            if alarm.shelved_until.take_if(|until| *until <= time).is_some() {
                alarm.touch(true);
            }
            if std::mem::take(&mut alarm.is_changed) && (alarm.state.stands() || !alarm.id.is_empty()) {
                alarm.time = time;
                word(alarm);
                changes.push(alarm.clone());
            }
        }
        self.standing.retain(|alarm| alarm.state.stands());
    }
}

impl Alarm {
    fn touch(&mut self, is_told: bool) {
        if is_told && !self.is_changed {
            (self.state, self.is_changed) = (AlarmState::Updated, true);
        }
    }
}

impl AlarmState {
    pub fn name(self) -> &'static str {
        ["raised", "updated", "cleared"][self as usize]
    }

    pub fn stands(self) -> bool {
        self != Self::Cleared
    }
}

impl Kind {
    pub fn name(self) -> &'static str {
        ["bias", "imbalance", "stuck", "range", "silent"][self as usize]
    }
}
