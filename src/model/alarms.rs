//! The `[alarms]` section, and the keys of a sensor that alarms use.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::toml_tree::Item;
use super::{Learnt, Nanos, Sensor};
use foldhash::HashMap;

pub fn sensor_keys(entry: Item, sensor: &mut Sensor) -> Checked<()> {
    sensor.min_bias = entry.optional("min_bias", Item::positive)?;
    sensor.silent_after = entry.optional("silent_after", Item::duration)?;
    sensor.range = entry.optional("range", |item| {
        match item.list()?.map(Item::number).collect::<Checked<Vec<_>>>()?[..] {
            [low, high] if low < high => Ok((low, high)),
            _ => Err(item.mistake("a range is two numbers, the lower first", "write it as [0, 250]")),
        }
    })?;
    Ok(())
}

impl Builder<'_> {
    pub fn alarms(&mut self, section: Item) -> Checked<()> {
        section.with_keys(&["false_alarm_every", "learnt", "learnt_equations"])?;
        let positive = |item: Item| -> Checked<Nanos> {
            Some(item.duration()?)
                .filter(|&time| time > 0)
                .ok_or_else(|| item.mistake("this time is zero", "give one like \"365d\""))
        };
        let every = &mut self.model.diagnosis.false_alarm_every;
        *every = section.optional("false_alarm_every", positive)?.unwrap_or(*every);
        let tags: HashMap<String, usize> =
            self.model.sensors.iter().map(|sensor| sensor.tag.clone()).zip(0..).collect();
        for entry in section.section("learnt")? {
            let Some(&sensor) = tags.get(entry.key) else {
                let known = self.model.sensors.iter().map(|sensor| sensor.tag.as_str());
                return Err(Mistake::unknown(
                    entry.key_span(),
                    "sensor",
                    entry.key,
                    known,
                    "remove the line, or calibrate again",
                ));
            };
            self.model.sensors[sensor].learnt = Some(Box::new(Learnt::read(entry, &tags)?));
        }

        if section.get("learnt_equations").is_none() {
            return Ok(());
        }
        let keys: HashMap<String, usize> =
            self.model.equations.iter().map(super::Equation::key).zip(0..).collect();
        for entry in section.section("learnt_equations")? {
            let Some(&number) = keys.get(entry.key) else {
                let (known, remedy) =
                    (keys.keys().map(String::as_str), "remove the line, or calibrate again");
                return Err(Mistake::unknown(entry.key_span(), "equation", entry.key, known, remedy));
            };
            self.model.equations[number].learnt = Some(Box::new(Learnt::read(entry, &tags)?));
        }
        Ok(())
    }
}
