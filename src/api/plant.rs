//! A plant that a program feeds.

use super::tick::Names;
use super::{Alarm, Correction, Error, ErrorKind, Tick, Totals};
use crate::engine;
use crate::ingest::{Reading, Refusal, Ticks, check_value, format_time, from_system_time};
use crate::model::equipment::NoFiles;
use crate::model::{Nanos, SensorId, VariableId};
use crate::state::PlantState;
use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// The key under which a saved state has its plant's name.
const SAVED_NAME: &str = "name 1";

/// A plant with its filter, its diagnosis and its totals. The [crate's front page](crate) has an example.
///
/// It does no input or output and never reads the clock. The same readings give the same results as `reconcild
/// replay` does.
pub struct Plant {
    engine: engine::Plant,
    ticks: Ticks,
    names: Arc<Names>,
}

impl Plant {
    /// Loads the text of a plant file, which `docs/plant-file.md` describes.
    ///
    /// # Errors
    ///
    /// If the text has a mistake, or its equations contradict each other. The error gives the line.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        let plain = engine::plain_text(text.strip_prefix('\u{feff}').unwrap_or(text));
        let layout = engine::PlantText::new("plant file", &plain, text.into(), &NoFiles)
            .and_then(|text| text.load())
            .map_err(|error| ErrorKind::Model.error(format!("{error:#}")))?;
        let model = layout.model.clone();
        let variables =
            model.variables[..model.shown_variables()].iter().map(|variable| variable.name.clone());
        let sensors = model.sensors.iter().map(|sensor| sensor.tag.clone());
        let names = Names {
            variables: variables.zip((0..).map(VariableId)).collect(),
            sensors: sensors.zip((0..).map(SensorId)).collect(),
            model: model.clone(),
        };
        Ok(Self { engine: engine::Plant::new(layout), ticks: Ticks::new(&model), names: Arc::new(names) })
    }

    /// The plant file's `name`.
    pub fn name(&self) -> &str {
        &self.names.model.name
    }

    /// The length of a tick.
    pub fn period(&self) -> Duration {
        Duration::from_nanos(self.names.model.timing.period.unsigned_abs())
    }

    /// What is allowed in the plant file but may be a mistake, such as units that do not agree. Show these to the user.
    pub fn warnings(&self) -> &[String] {
        &self.names.model.warnings
    }

    /// Runs the tick that `time` falls in, with the readings of sensors and signals by their tags.
    ///
    /// A sensor that is not among the `readings`, or reads NaN, is missing, unless the plant file has it hold its last
    /// value. Ticks that were skipped are run first with no readings, and their alarms and totals come with this one.
    ///
    /// # Errors
    ///
    /// If a tag is unknown or given twice, a reading is infinite or beyond 10¹⁰⁰, the time is outside the years 1825 to
    /// 2114, or its tick is no later than the last one. The plant is then as it was.
    pub fn feed<Tag: AsRef<str>>(
        &mut self,
        time: SystemTime,
        readings: impl IntoIterator<Item = (Tag, f64)>,
    ) -> Result<Tick, Error> {
        let time = from_system_time(time).map_err(|cause| ErrorKind::Reading.error(cause))?;
        let mut row = self.numbered(readings)?;
        let late = || {
            ErrorKind::Late
                .error(format!("the tick of {} has been fed already, or a later one has", format_time(time)))
        };
        if Some(self.ticks.tick_of(time)) <= self.ticks.closed() {
            return Err(late());
        }
        let sensors = &self.names.model.sensors;
        let samples: Vec<_> =
            row.extract_if(.., |(sensor, _)| sensors[*sensor as usize].sampling.is_some()).collect();
        for (sensor, value) in samples {
            self.take_sample(Reading { sensor, time, value }, time)?;
        }
        self.ticks.add(time, &row).map_err(|_| late())?;

        let (mut alarms, mut totals) = (Vec::new(), Vec::new());
        while let Some((tick, readings)) = self.ticks.close_first() {
            let Ok(()) = self.engine.feed_next(tick, readings, |plant| {
                let (model, report) = (plant.model(), plant.report());
                alarms.extend(report.alarms.iter().map(|alarm| Alarm::new(model, alarm)));
                totals.extend(report.totals.iter().map(|period| Totals::new(model, period)));
                Ok::<(), Infallible>(())
            });
        }
        Ok(Tick { names: self.names.clone(), report: self.engine.report().clone(), alarms, totals })
    }

    /// Gives the result of a sample that was `taken` earlier, such as a laboratory's. It counts from the next feed.
    ///
    /// # Errors
    ///
    /// If the sensor has no `arrives_within` or `composite` in the plant file, or the sample is further from the plant's
    /// time than that allows; and as [`feed`](Self::feed) does for the tag, the value and the time.
    pub fn add_sample(&mut self, tag: &str, taken: SystemTime, value: f64) -> Result<(), Error> {
        let time = from_system_time(taken).map_err(|cause| ErrorKind::Reading.error(cause))?;
        let sensor = self.sensor_of(tag, value)?;
        if self.names.model.sensors[sensor].sampling.is_none() {
            return Err(ErrorKind::Reading
                .error(format!("`{tag}` takes no samples; give it `arrives_within` in the plant file")));
        }
        self.take_sample(
            Reading { sensor: sensor.0 as u32, time, value },
            self.ticks.closed().unwrap_or(time),
        )
    }

    /// Applies a correction to the ticks that are still to be fed, and returns its number.
    ///
    /// A plant keeps no readings. So to correct the past, [`restore`](Self::restore) it to before that time, correct it,
    /// and feed the readings again.
    ///
    /// # Errors
    ///
    /// If its tag is unknown, it is not signed, it ends before it starts, or it reaches back to a tick that has been fed.
    /// The plant is then as it was.
    pub fn correct(&mut self, correction: &Correction) -> Result<u32, Error> {
        let mut command = correction.command()?;
        if let Some(tag) = &command.sensor {
            self.sensor_of(tag, 0.0)?;
        }
        self.engine.complete(&mut command);
        let correction =
            self.engine.correction_of(&command).map_err(|cause| ErrorKind::Correction.error(cause))?;
        if self.engine.reach_of(&correction).is_some() {
            let cause = "it reaches back to ticks that have been fed; restore an earlier state, correct that, and feed them again";
            return Err(ErrorKind::Late.error(cause));
        }
        let number = correction.number;
        self.engine.add_correction(correction);
        self.ticks.amend(self.engine.amendments());
        Ok(number)
    }

    /// All that the plant has gathered: its filter, alarms, totals and corrections. Later releases read it too.
    pub fn save(&self) -> Vec<u8> {
        let mut state = self.state();
        state.caches.insert(SAVED_NAME.into(), self.name().into());
        state.to_bytes()
    }

    /// Loads a plant file, and goes on from where a plant was [saved](Self::save).
    ///
    /// The file may have been edited since. Alarms, totals and corrections then stay, and what no longer fits starts
    /// afresh, as in the daemon.
    ///
    /// # Errors
    ///
    /// As [`from_toml`](Self::from_toml), and if the bytes are damaged, or are those of a plant with another name.
    pub fn restore(text: &str, saved: &[u8]) -> Result<Self, Error> {
        let (fresh, state) = (
            Self::from_toml(text)?,
            PlantState::from_bytes(saved).map_err(|cause| ErrorKind::State.error(cause))?,
        );
        match state.caches.get(SAVED_NAME).map(|name| String::from_utf8_lossy(name)) {
            Some(name) if name != fresh.name() => {
                Err(ErrorKind::State
                    .error(format!("this is the state of `{name}`, not of `{}`", fresh.name())))
            }
            _ => Ok(fresh.with_state(&state)),
        }
    }

    fn state(&self) -> PlantState {
        self.engine.state(self.ticks.record(&self.names.model))
    }

    fn with_state(&self, state: &PlantState) -> Self {
        let (engine, timeline, _) = engine::Plant::restored(self.engine.layout().clone(), state);
        let mut ticks = Ticks::from_record(&self.names.model, &timeline);
        ticks.amend(engine.amendments());
        Self { engine, ticks, names: self.names.clone() }
    }

    /// The alarms that stand.
    pub fn active_alarms(&self) -> Vec<Alarm> {
        self.engine.active_alarms().map(|alarm| Alarm::new(&self.names.model, alarm)).collect()
    }

    /// The totals so far of the periods that have not ended.
    pub fn open_totals(&self) -> Vec<Totals> {
        self.engine.open_periods().iter().map(|period| Totals::new(&self.names.model, period)).collect()
    }

    /// Each reading with its sensor's number.
    fn numbered<Tag: AsRef<str>>(
        &self,
        readings: impl IntoIterator<Item = (Tag, f64)>,
    ) -> Result<Vec<(u32, f64)>, Error> {
        let mut is_given = vec![false; self.names.model.sensors.len()];
        let mut row = Vec::new();
        for (tag, value) in readings {
            let SensorId(sensor) = self.sensor_of(tag.as_ref(), value)?;
            if is_given[sensor] {
                return Err(
                    ErrorKind::Reading.error(format!("`{}` is given twice in one tick", tag.as_ref()))
                );
            }
            is_given[sensor] = true;
            // As an empty cell of a table does, it leaves a held value standing.
            if !value.is_nan() {
                row.push((sensor as u32, value));
            }
        }
        Ok(row)
    }

    /// The sensor that a reading is for, if the reading is sound.
    fn sensor_of(&self, tag: &str, value: f64) -> Result<SensorId, Error> {
        check_value(value).map_err(|cause| ErrorKind::Reading.error(format!("`{tag}`: {cause}")))?;
        match self.names.sensors.get(tag) {
            Some(&sensor) => Ok(sensor),
            // This search also finds the tag that was most likely meant.
            None => self.names.model.sensor_by_tag(tag).map_err(|cause| ErrorKind::UnknownTag.error(cause)),
        }
    }

    fn take_sample(&mut self, sample: Reading, now: Nanos) -> Result<(), Error> {
        self.ticks.add_sample(sample, self.ticks.closed(), now).map_err(|refusal| {
            let tag = &self.names.model.sensors[sample.sensor as usize].tag;
            let (kind, cause) = match refusal {
                Refusal::Overdue => (ErrorKind::Late, "has come later than its `arrives_within`"),
                _ => (ErrorKind::Reading, "is too far ahead of the plant's time"),
            };
            kind.error(format!("`{tag}`: the sample of {} {cause}", format_time(sample.time)))
        })
    }
}

impl Clone for Plant {
    fn clone(&self) -> Self {
        self.with_state(&self.state())
    }
}

impl fmt::Debug for Plant {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Plant").field("name", &self.name()).finish_non_exhaustive()
    }
}
