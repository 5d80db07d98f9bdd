//! A fault to put on a simulated sensor, written `TAG=WHAT[@FROM[..TO]]`.

use crate::model::Model;
use std::ops::Range;

#[derive(Debug, Clone, Copy)]
enum FaultKind {
    Units(f64),
    Percent(f64),
    Sigmas(f64),
    UnitsPerTick(f64),
    Stuck,
    Silent,
}

#[derive(Debug, Clone)]
pub struct Fault {
    sensor: usize,
    kind: FaultKind,
    ticks: Range<u64>,
}

impl Fault {
    pub fn parse(text: &str, model: &Model) -> Result<Self, String> {
        let (tag, rest) =
            text.rsplit_once('=').ok_or("write it as TAG=WHAT@FROM..TO, like F1=+20%@100..200")?;
        let sensor = model.sensor_by_tag(tag)?;
        let (what, when) = rest.split_once('@').unwrap_or((rest, "0"));
        let amount =
            |unit: &str| what.strip_suffix(unit)?.trim().parse().ok().filter(|size: &f64| size.is_finite());
        let kind = match what {
            "stuck" => Some(FaultKind::Stuck),
            "silent" => Some(FaultKind::Silent),
            _ => (amount("%").map(FaultKind::Percent))
                .or(amount("sigma").map(FaultKind::Sigmas))
                .or(amount("/tick").map(FaultKind::UnitsPerTick))
                .or(amount("").map(FaultKind::Units)),
        };
        let kind =
            kind.ok_or(format!("`{what}` is not a fault; write 14, 20%, 5sigma, 0.1/tick, stuck or silent"))?;
        let (from, to) = when.split_once("..").unwrap_or((when, ""));
        let ticks = from.parse().ok().zip(if to.is_empty() { Some(u64::MAX) } else { to.parse().ok() });
        let (from, to) = ticks
            .filter(|(from, to)| from < to)
            .ok_or(format!("`{when}` is not a run of ticks, like 100 or 100..200"))?;
        Ok(Self { sensor: sensor.0, kind, ticks: from..to })
    }

    pub(super) fn apply(
        &self,
        tick: u64,
        model: &Model,
        exact: &[f64],
        before: &[f64],
        readings: &mut [f64],
    ) {
        if !self.ticks.contains(&tick) {
            return;
        }
        let (reading, exact) = (&mut readings[self.sensor], exact[self.sensor]);
        match self.kind {
            FaultKind::Units(size) => *reading += size,
            FaultKind::Percent(size) => *reading += size / 100.0 * exact,
            FaultKind::Sigmas(size) => *reading += size * model.sensors[self.sensor].sigma.at(exact),
            FaultKind::UnitsPerTick(size) => *reading += size * (tick - self.ticks.start + 1) as f64,
            FaultKind::Stuck => *reading = before.get(self.sensor).copied().unwrap_or(*reading),
            FaultKind::Silent => *reading = f64::NAN,
        }
    }
}
