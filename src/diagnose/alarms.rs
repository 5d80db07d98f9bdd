//! The standing alarms, what operators have done about them, and which changes to tell.
//!
//! ```text
//! an update is told when the causes change, or  |Δ bias| > max(3 √(σ₁² + σ₂²), |bias| / 4)
//! ```

use super::causes::Bias;
use super::tuning::TUNING;
use crate::model::{Model, Nanos, Row, SensorId, VariableId};
use crate::state::records;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum AlarmState {
    Raised,
    Updated,
    Cleared,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Bias,
    Imbalance,
    Stuck,
    Range,
    Silent,
    Noisy,
    Model,
}

#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Shape {
    Step,
    Ramp,
    Gain,
    Noise,
}

/// What is thought to be wrong.
#[derive(Debug, Clone)]
pub struct Verdict {
    pub kind: Kind,
    pub shape: Option<Shape>,
    pub sensors: Vec<SensorId>,
    pub equations: Vec<usize>,
    /// Of a `model` alarm, which lists nothing: a few sensors of the part that it is about.
    pub part: Vec<SensorId>,
    /// For each cause, sensors first, its bias if it is the one. It is empty for a kind that has no bias.
    pub biases: Vec<Bias>,
    /// For each of them too, how much of the misfit it explains, beside the best one.
    pub fits: Vec<f64>,
    /// What would best tell them apart, if anything would. None until that has been worked out.
    pub next_meter: Option<Option<Advice>>,
    /// The bias, where there is one cause that it can belong to.
    pub size: Option<Bias>,
    pub normalized: Option<f64>,
    /// For the sentence, where there is one cause: a gain error's share or a noise's sigma. Of a `model` alarm, how
    /// many times their sigmas the errors are.
    pub measure: Option<f64>,
    /// The sum of the size over the ticks since the onset.
    pub accumulated: Option<f64>,
}

/// A further meter, and the sigma that it would need.
#[derive(Debug, Clone, Copy)]
pub struct Advice {
    pub variable: VariableId,
    pub sigma: f64,
}

#[derive(Debug, Clone)]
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

#[derive(Default)]
pub struct Alarms {
    raised: u64,
    standing: Vec<Alarm>,
    /// The latest tick at which one was cleared.
    pub last_cleared: Option<Nanos>,
}

impl Alarms {
    pub fn standing(&self) -> impl Iterator<Item = &Alarm> {
        self.standing.iter().filter(|alarm| alarm.state.stands())
    }

    /// Whether an alarm still stands on the monitor's evidence.
    pub fn is_statistical(&self, number: u64) -> bool {
        self.standing().any(|alarm| alarm.number == number && alarm.verdict.kind.is_statistical())
    }

    /// The statistical alarms that list a sensor.
    pub fn accusing(&self, sensor: SensorId) -> impl Iterator<Item = u64> {
        let accusing = self.standing().filter(move |alarm| {
            alarm.verdict.kind.is_statistical() && alarm.verdict.sensors.contains(&sensor)
        });
        accusing.map(|alarm| alarm.number)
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
        let is_far = |told: f64, now: f64| (told - now).abs() > TUNING.update_share * told.abs();
        let has_moved = match (told.measure.zip(now.measure), told.size.zip(now.size)) {
            // A gain error's bias goes with the flow.
            (Some((told, now)), _) if verdict.shape == Some(Shape::Gain) || verdict.kind == Kind::Model => {
                is_far(told, now)
            }
            (_, Some((told, now))) => {
                is_far(told.size, now.size)
                    && (told.size - now.size).abs() > TUNING.update_sigmas * told.sigma.hypot(now.sigma)
            }
            _ => false,
        };
        if has_moved
            || (told.kind, told.shape, &told.sensors, &told.equations)
                != (now.kind, now.shape, &now.sensors, &now.equations)
        {
            // An acknowledgement does not cover sensors that have joined since.
            alarm.is_acknowledged &= now.sensors.iter().all(|sensor| told.sensors.contains(sensor));
            alarm.verdict = verdict;
            alarm.touch(alarm.shelved_until.is_none());
        } else {
            alarm.verdict.accumulated = verdict.accumulated;
        }
    }

    /// The verdicts with several causes for which no further meter has been looked for yet.
    pub fn unadvised(&mut self) -> impl Iterator<Item = &mut Verdict> {
        self.standing
            .iter_mut()
            .map(|alarm| &mut alarm.verdict)
            .filter(|verdict| verdict.fits.len() > 1 && verdict.next_meter.is_none())
    }

    pub fn records(&self, model: &Model) -> Vec<records::Alarm> {
        let record = |alarm: &Alarm| {
            let (verdict, mut biases) =
                (&alarm.verdict, alarm.verdict.biases.iter().map(|bias| (bias.size, bias.sigma)));
            records::Alarm {
                id: alarm.id.clone(),
                number: alarm.number,
                kind: verdict.kind.name().into(),
                state: alarm.state.name().into(),
                shape: verdict.shape.map(|shape| shape.name().into()),
                time: alarm.time,
                since: alarm.since,
                causes: verdict
                    .rows()
                    .chain(verdict.part.iter().map(|sensor| Row::Sensor(sensor.0)))
                    .map(|row| records::Cause { place: model.place(row), bias: biases.next() })
                    .collect(),
                size: verdict.size.map(|bias| (bias.size, bias.sigma)),
                normalized: verdict.normalized,
                measure: verdict.measure,
                accumulated: verdict.accumulated,
                message: alarm.message.clone(),
                is_acknowledged: alarm.is_acknowledged,
                shelved_until: alarm.shelved_until,
                is_untold: alarm.is_changed,
            }
        };
        self.standing.iter().map(record).collect()
    }

    /// An alarm whose causes have all been edited out of the plant file is over.
    pub fn from_records(model: &Model, records: &[records::Alarm], last_cleared: Option<Nanos>) -> Self {
        let rows =
            (0..model.sensors.len()).map(Row::Sensor).chain((0..model.equations.len()).map(Row::Equation));
        let rows: foldhash::HashMap<_, _> = if records.is_empty() {
            Default::default()
        } else {
            rows.map(|row| (model.place(row), row)).collect()
        };
        let alarm = |record: &records::Alarm| {
            let mut causes: Vec<_> = record
                .causes
                .iter()
                .filter_map(|cause| Some((*rows.get(&cause.place)?, cause.bias)))
                .collect();
            causes.sort_by_key(|cause| cause.0);
            let kind = Kind::ALL.into_iter().find(|kind| kind.name() == record.kind).unwrap_or(Kind::Bias);
            let state =
                AlarmState::ALL.into_iter().find(|state| state.name() == record.state && !causes.is_empty());
            let bias = |(size, sigma)| Bias { size, sigma };
            let mut listed = Verdict::new(kind, causes.iter().map(|cause| cause.0));
            if kind == Kind::Model {
                listed.part = std::mem::take(&mut listed.sensors);
            }
            Alarm {
                number: record.number,
                state: state.unwrap_or(AlarmState::Cleared),
                time: record.time,
                since: record.since,
                id: record.id.clone(),
                verdict: Verdict {
                    biases: causes
                        .iter()
                        .map(|cause| cause.1.map(bias))
                        .collect::<Option<_>>()
                        .unwrap_or_default(),
                    shape: Shape::ALL
                        .into_iter()
                        .find(|shape| Some(shape.name()) == record.shape.as_deref())
                        .or(kind.is_statistical().then_some(Shape::Step)),
                    size: record.size.map(bias),
                    normalized: record.normalized,
                    measure: record.measure,
                    accumulated: record.accumulated,
                    ..listed
                },
                is_acknowledged: record.is_acknowledged,
                shelved_until: record.shelved_until,
                message: record.message.clone(),
                is_changed: record.is_untold || state.is_none(),
            }
        };
        let raised = records.iter().map(|record| record.number).max().unwrap_or(0);
        Self { raised, standing: records.iter().map(alarm).collect(), last_cleared }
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

    /// Adds the alarms that have changed to `changes`, each with the message that `word` gives it. A new one gets an
    /// id, which `name` makes from a time.
    pub fn tell(
        &mut self,
        time: Nanos,
        name: impl Fn(&Alarm, Nanos) -> String,
        word: impl Fn(&Alarm) -> String,
        changes: &mut Vec<Alarm>,
    ) {
        for place in 0..self.standing.len() {
            let alarm = &mut self.standing[place];
            if alarm.shelved_until.take_if(|until| *until <= time).is_some() {
                alarm.touch(true);
            }
            if !std::mem::take(&mut alarm.is_changed) || (!alarm.state.stands() && alarm.id.is_empty()) {
                continue;
            }
            if alarm.id.is_empty() {
                self.standing[place].id = self.unique_id(&self.standing[place], time, &name);
            }
            let alarm = &mut self.standing[place];
            alarm.time = time;
            alarm.message = word(alarm);
            changes.push(alarm.clone());
            if !alarm.state.stands() {
                self.last_cleared = self.last_cleared.max(Some(time));
            }
        }
        self.standing.retain(|alarm| alarm.state.stands());
    }

    /// The id has the onset in it. An alarm that has been cleared since may have had the same, so it then has the
    /// present `time`, which no cleared one can have.
    fn unique_id(&self, alarm: &Alarm, time: Nanos, name: impl Fn(&Alarm, Nanos) -> String) -> String {
        let plain = name(alarm, if Some(alarm.since) > self.last_cleared { alarm.since } else { time });
        let numbered = (2..).map(|number| format!("{plain}/{number}"));
        let mut ids = std::iter::once(plain.clone()).chain(numbered);
        ids.find(|id| self.standing.iter().all(|other| other.id != *id)).unwrap_or_default()
    }
}

impl Verdict {
    /// `rows` are ascending.
    pub fn new(kind: Kind, rows: impl IntoIterator<Item = Row>) -> Self {
        let (mut sensors, mut equations) = (Vec::new(), Vec::new());
        for row in rows {
            match row {
                Row::Sensor(number) => sensors.push(SensorId(number)),
                Row::Equation(number) => equations.push(number),
            }
        }
        Self {
            kind,
            shape: None,
            sensors,
            equations,
            biases: Vec::new(),
            part: Vec::new(),
            fits: Vec::new(),
            next_meter: None,
            size: None,
            normalized: None,
            measure: None,
            accumulated: None,
        }
    }

    /// Whether it says that the plant has left its calibrated range.
    pub fn is_excursion(&self) -> bool {
        self.kind == Kind::Model && self.shape.is_none()
    }

    /// Whether an operator may call it normal.
    pub fn can_be_accepted(&self, model: &Model) -> bool {
        self.kind == Kind::Model || (self.kind.is_statistical() && !self.is_of_samples(model))
    }

    /// Whether it comes from samples, and not from the ticks.
    pub fn is_of_samples(&self, model: &Model) -> bool {
        self.kind == Kind::Bias && self.sensors.iter().any(|&sensor| model.sensors[sensor].sampling.is_some())
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        self.sensors
            .iter()
            .map(|sensor| Row::Sensor(sensor.0))
            .chain(self.equations.iter().copied().map(Row::Equation))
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
    const ALL: [Self; 3] = [Self::Raised, Self::Updated, Self::Cleared];

    pub fn name(self) -> &'static str {
        match self {
            Self::Raised => "raised",
            Self::Updated => "updated",
            Self::Cleared => "cleared",
        }
    }

    pub fn stands(self) -> bool {
        self != Self::Cleared
    }
}

impl Kind {
    const ALL: [Self; 7] =
        [Self::Bias, Self::Imbalance, Self::Stuck, Self::Range, Self::Silent, Self::Noisy, Self::Model];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bias => "bias",
            Self::Imbalance => "imbalance",
            Self::Stuck => "stuck",
            Self::Range => "range",
            Self::Silent => "silent",
            Self::Noisy => "noisy",
            Self::Model => "model",
        }
    }

    /// Whether it comes from a finding of the monitor, as opposed to a sensor's own readings.
    pub fn is_statistical(self) -> bool {
        matches!(self, Self::Bias | Self::Imbalance | Self::Noisy)
    }
}

impl Shape {
    const ALL: [Self; 4] = [Self::Step, Self::Ramp, Self::Gain, Self::Noise];

    pub fn name(self) -> &'static str {
        match self {
            Self::Step => "step",
            Self::Ramp => "ramp",
            Self::Gain => "gain",
            Self::Noise => "noise",
        }
    }
}
