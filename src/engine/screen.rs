//! The first stage of a tick: what each reading is worth, before any fit.

use crate::diagnose::{Alarms, Event, Health, Quality};
use crate::ingest::Readings;
use crate::model::{Angles, By, Covariate, LineUp, Model, Nanos, Row, SensorId, Sigma, SpreadCurve};
use crate::state::records::Marks;
use std::collections::VecDeque;

/// A tick's readings, by sensor.
#[derive(Default)]
pub struct Screened {
    pub time: Nanos,
    /// It is NaN where nothing came.
    pub readings: By<SensorId, f64>,
    /// The sigma of the whole error that the plant file states. It is infinite unless the quality `is_fitted`.
    pub sigmas: By<SensorId, f64>,
    pub qualities: By<SensorId, Quality>,
    /// The equations that the line-up leaves out, ascending.
    pub equations_out: Vec<usize>,
    /// The rows whose spread follows the conditions, each with the factor on its sigma in this tick.
    pub spread_factors: Vec<(Row, f64)>,
}

pub struct Screen {
    /// Each sensor's noise, kept apart from the model for speed.
    noises: Vec<Sigma>,
    with_accuracy: Vec<SensorId>,
    sampled: Vec<SensorId>,
    with_curves: Vec<(Row, Vec<SpreadCurve>)>,
    pub delay_lines: Vec<DelayLine>,
    pub line_up: LineUp,
    pub angles: Angles,
    pub health: Health,
}

/// The readings of a sensor with a `lag`, which wait for the tick that uses them. The oldest comes first.
pub struct DelayLine {
    pub sensor: SensorId,
    pub waiting: VecDeque<(f64, Marks)>,
}

impl Screen {
    pub fn new(model: &Model) -> Self {
        let all = || (0..).map(SensorId).zip(&model.sensors);
        let delay_line = |(sensor, ticks): (SensorId, u32)| DelayLine {
            sensor,
            waiting: vec![(f64::NAN, Marks::default()); ticks as usize].into(),
        };
        let curves = |row: Row| {
            let learnt = match row {
                Row::Sensor(number) => model.sensors[number].learnt.as_ref()?,
                Row::Equation(number) => model.equations[number].learnt.as_ref()?,
            };
            (!learnt.follows.is_empty()).then(|| (row, learnt.follows.clone()))
        };
        Self {
            with_curves: model.rows().filter_map(curves).collect(),
            noises: model.sensors.iter().map(|sensor| sensor.sigma).collect(),
            with_accuracy: all().filter(|(_, sensor)| sensor.accuracy.is_some()).map(|(id, _)| id).collect(),
            sampled: all().filter(|(_, sensor)| sensor.sampling.is_some()).map(|(id, _)| id).collect(),
            delay_lines: all()
                .map(|(id, sensor)| (id, sensor.delay))
                .filter(|&(_, ticks)| ticks > 0)
                .map(delay_line)
                .collect(),
            line_up: LineUp::new(model),
            angles: Angles::new(model),
            health: Health::new(model),
        }
    }

    /// The next tick does not follow the last, so the readings that wait belong to no tick.
    pub fn restart(&mut self) {
        for waiting in self.delay_lines.iter_mut().flat_map(|line| &mut line.waiting) {
            *waiting = (f64::NAN, Marks::default());
        }
    }

    /// Each reading with the sigma that the plant file states, whatever the ticks before have shown.
    pub fn as_they_came(&self, model: &Model, time: Nanos, readings: &Readings) -> Screened {
        let quality = |value: &f64| if value.is_nan() { Quality::Missing } else { Quality::Fresh };
        let sigma =
            |(value, noise): (&f64, &Sigma)| if value.is_nan() { f64::INFINITY } else { noise.at(*value) };
        let mut screened = Screened {
            time,
            readings: readings.values.to_vec().into(),
            sigmas: readings.values.iter().zip(&self.noises).map(sigma).collect(),
            qualities: readings.values.iter().map(quality).collect(),
            ..Screened::default()
        };
        for &sensor in &self.with_accuracy {
            screened.set(model, sensor, readings.values[sensor.0], Marks::default());
        }
        for &(sensor, floor) in readings.floors {
            screened.sigmas[SensorId(sensor)] = screened.sigmas[SensorId(sensor)].max(floor);
        }
        for (quality, &is_held) in screened.qualities.iter_mut().zip(readings.is_held) {
            if is_held && *quality == Quality::Fresh {
                *quality = Quality::Held;
            }
        }
        screened
    }

    /// Applies the line-up and the delays. Of the samples, it shows those that `have_arrived` in this tick.
    pub fn line_up(
        &mut self,
        model: &Model,
        time: Nanos,
        readings: &Readings,
        have_arrived: &[(SensorId, f64)],
    ) -> Screened {
        let mut screened = self.as_they_came(model, time, readings);
        for &(sensor, reading) in have_arrived {
            screened.set(model, sensor, reading, Marks::default());
        }
        for &sensor in self.sampled.iter().filter(|&&sensor| !screened.readings[sensor].is_nan()) {
            screened.qualities[sensor] = Quality::Sample;
        }
        self.line_up.advance(model, readings.values);
        screened.equations_out.clone_from(&self.line_up.equations_out);
        for &sensor in &self.line_up.sensors_out {
            screened.qualities[sensor] = Quality::Idle;
        }
        for DelayLine { sensor, waiting } in &mut self.delay_lines {
            let floor = readings.floors.iter().find(|(floored, _)| *floored == sensor.0);
            let marks = Marks {
                is_held: screened.qualities[*sensor] == Quality::Held,
                is_idle: screened.qualities[*sensor] == Quality::Idle,
                least_sigma: floor.map_or(0.0, |&(_, floor)| floor),
            };
            waiting.push_back((screened.readings[*sensor], marks));
            if let Some((reading, marks)) = waiting.pop_front() {
                screened.set(model, *sensor, reading, marks);
            }
        }
        screened
    }

    /// It must come before `judge`, while each sensor's health still has its reading of the tick before. A sensor
    /// that an alarm names tells nothing of the conditions.
    pub fn spread_factors(&self, screened: &Screened, alarms: &Alarms) -> Vec<(Row, f64)> {
        if self.with_curves.is_empty() {
            return Vec::new();
        }
        let named = alarms.standing().map(|alarm| alarm.verdict.sensors());
        let named: Vec<SensorId> = named.filter(|sensors| sensors.len() == 1).flatten().collect();
        let reading = |sensor: SensorId| {
            let is_sound = matches!(screened.qualities[sensor], Quality::Fresh | Quality::Held)
                && !self.health.sensors[sensor].is_out_of_service
                && !named.contains(&sensor);
            if is_sound { screened.readings[sensor] } else { f64::NAN }
        };
        let before = |sensor: SensorId| match &self.health.sensors[sensor].activity {
            before if before.readings > 0 && before.absent_for == 0 => before.last,
            _ => f64::NAN,
        };
        let covariate = |covariate: Covariate| covariate.value(screened.time, reading, before);
        self.with_curves.iter().map(|(row, curves)| (*row, SpreadCurve::product(curves, covariate))).collect()
    }

    /// Lowers the quality of each reading that its sensor's own record speaks against.
    pub fn judge(&mut self, model: &Model, screened: &mut Screened, alarms: &Alarms) -> Vec<Event> {
        let Screened { time, readings, sigmas, qualities, .. } = screened;
        self.health.screen(model, *time, (readings, sigmas), qualities, alarms)
    }
}

impl Screened {
    fn set(&mut self, model: &Model, sensor: SensorId, reading: f64, marks: Marks) {
        self.readings[sensor] = reading;
        self.sigmas[sensor] = if reading.is_nan() {
            f64::INFINITY
        } else {
            model.sensors[sensor].whole_sigma(reading).max(marks.least_sigma)
        };
        self.qualities[sensor] = match marks {
            Marks { is_idle: true, .. } => Quality::Idle,
            _ if reading.is_nan() => Quality::Missing,
            Marks { is_held: true, .. } => Quality::Held,
            _ => Quality::Fresh,
        };
    }

    /// Treats as idle the rows that a correction has set aside, so that none is missed. A reading that is still
    /// there was entered by hand.
    pub fn set_aside(&mut self, model: &Model, spans: &[(Row, std::ops::Range<Nanos>)]) {
        for (row, times) in spans {
            match *row {
                Row::Sensor(number) => {
                    let read_at = self.time - i64::from(model.sensors[number].delay) * model.timing.period;
                    if times.contains(&read_at) && self.readings[SensorId(number)].is_nan() {
                        self.qualities[SensorId(number)] = Quality::Idle;
                    }
                }
                Row::Equation(number) => {
                    if let (true, Err(place)) =
                        (times.contains(&self.time), self.equations_out.binary_search(&number))
                    {
                        self.equations_out.insert(place, number);
                    }
                }
            }
        }
    }

    /// Takes the weight from every reading that the fit must not use.
    pub fn finished(mut self) -> Self {
        for (sigma, quality) in self.sigmas.iter_mut().zip(&self.qualities) {
            if !quality.is_fitted() {
                *sigma = f64::INFINITY;
            }
        }
        self
    }
}
