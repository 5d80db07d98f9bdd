//! The plant-wide keys: name, timing, window and diagnosis.

use super::error::Checked;
use super::toml_tree::Item;
use super::{Diagnosis, Form, Model, SECOND, Timing, limits};

/// A window is this long, unless the plant file or the reach of its equations asks for more.
const SHORTEST_WINDOW: u32 = 10;

pub fn name(root: Item) -> Checked<String> {
    let item = root.require("name", "\"north\", above the first [section]")?;
    let name = Item::name(item.text()?, item.span())?;
    if name.contains(['/', '+', '#']) || name.starts_with(['_', '$']) {
        let remedy = "it is one level of an MQTT topic: leave out / + # and do not start with _ or $";
        return Err(item.mistake(format!("`{name}` cannot be a plant's name"), remedy));
    }
    Ok(name.to_owned())
}

pub fn timing(root: Item) -> Checked<Timing> {
    let item = root.require("period", "\"10s\", above the first [section]")?;
    let period = item.duration()?;
    if period < SECOND / 1000 {
        return Err(item.mistake("the period is too short", "give at least \"1ms\""));
    }
    let mut timing =
        Timing { period, jitter: (period / 20).min(SECOND), lateness: 2 * SECOND, expects_disorder: false };
    if let Some(section) =
        root.optional("timing", |item| item.with_keys(&["jitter", "lateness", "stages"]))?
    {
        timing.expects_disorder = section.get("lateness").is_some();
        timing.lateness = section.optional("lateness", Item::duration)?.unwrap_or(timing.lateness);
        if let Some(item) = section.get("jitter") {
            timing.jitter = item.duration()?;
            if timing.jitter > period / 2 {
                return Err(item.mistake("`jitter` is too long", "give at most half the period"));
            }
        }
    }
    Ok(timing)
}

pub fn diagnosis(root: Item) -> Checked<Diagnosis> {
    let mut diagnosis =
        Diagnosis { alpha: 0.001, eliminate: true, false_alarm_every: 3652 * 24 * 3600 * SECOND };
    if let Some(section) = root.optional("diagnosis", |item| item.with_keys(&["alpha", "eliminate"]))? {
        diagnosis.eliminate = section.optional("eliminate", Item::flag)?.unwrap_or(true);
        if let Some(item) = section.get("alpha") {
            diagnosis.alpha = item.number()?;
            if !(diagnosis.alpha > 0.0 && diagnosis.alpha < 1.0) {
                return Err(
                    item.mistake("`alpha` is a probability", "give a number between 0 and 1, like 0.001")
                );
            }
        }
    }
    Ok(diagnosis)
}

pub fn window(root: Item, model: &Model) -> Checked<Option<usize>> {
    let section = root.optional("window", |item| item.with_keys(&["length"]))?;
    if let Some(item) = section.and_then(|section| section.get("length")) {
        return Ok(Some(item.count(limits::WINDOW)?).filter(|&length| length > 0));
    }
    let forms = model.equations.iter().map(|e| &e.form).chain(model.sensors.iter().map(|s| &s.form));
    // A delay that follows the flow is mostly far shorter than its longest.
    let length = |form: &Form| {
        if form.line().is_some() { form.reach() + SHORTEST_WINDOW } else { 2 * (form.reach() + 1) }
    };
    let of_lags = model.variables.iter().map(|variable| 2 * (variable.lag + 1));
    let length = forms.clone().map(length).chain(of_lags).fold(SHORTEST_WINDOW, u32::max);
    Ok((forms.map(Form::reach).max() > Some(0) || section.is_some()).then_some(length as usize))
}
