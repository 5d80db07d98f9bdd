//! `[totals]`: reads the section, and adds the sums that the nodes and the samples need.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::parse::Scope;
use super::schedule::{HOUR, Schedule};
use super::sums::{Balance, Composite, Factor, Kpi, NodeSums, Purpose, Relations, StorageSums, Sum, Totals};
use super::toml_tree::Item;
use super::{Model, Names, Nanos, SensorId, VariableId, limits, natural_order, units};

impl Builder<'_> {
    pub fn totals(&mut self, section: Item, tags: &Names) -> Checked<Totals> {
        section.with_keys(&["every", "starts", "time_zone", "per", "integrate", "mean", "kpis"])?;
        let mut totals = Totals {
            schedules: schedules(section, &self.model)?,
            per: section.optional("per", Item::duration)?.filter(|&per| per > 0),
            ..Totals::default()
        };
        let (model, meters) = (&self.model, meters(&self.model, tags));
        let streams =
            (0..model.variables.len()).take_while(|&number| model.variables[number].stream.is_some());
        let loads = model.loads.iter().map(|load| vec![load.stream, load.share]);
        let first_load = streams.clone().count();
        for variables in streams.map(|stream| vec![stream]).chain(loads) {
            let sum = plain_sum(model, &meters, &variables, Purpose::Total);
            totals.sums.push(totalled(model, sum, totals.per, section)?);
        }
        for (key, purpose) in [("integrate", Purpose::Total), ("mean", Purpose::Mean)] {
            for item in section.optional(key, Item::list)?.into_iter().flatten() {
                let sum = plain_sum(model, &meters, &[self.variable_named(item)?], purpose);
                if totals.sums.iter().any(|other| other.name == sum.name) {
                    let cause = format!("`{}` is already among the totals", sum.name);
                    return Err(item.mistake(cause, "remove it here; a KPI can give a ratio of totals"));
                }
                totals.sums.push(if purpose == Purpose::Mean {
                    sum
                } else {
                    totalled(model, sum, totals.per, item)?
                });
            }
        }
        totals.kpis = self.kpis(section, &totals.sums)?;
        add_composites(model, &meters, &mut totals);
        for balance in std::mem::take(&mut self.balances) {
            add_node(model, balance, &mut totals);
        }

        totals.relations = std::mem::take(&mut self.relations);
        let sums: foldhash::HashMap<usize, usize> =
            model.loads.iter().map(|load| load.share).zip(first_load..).collect();
        let Relations { balances, equal_shares } = &mut totals.relations;
        let balanced = balances.iter_mut().flat_map(|balance| &mut balance.loads).map(|(_, share)| share);
        for share in balanced.chain(equal_shares.iter_mut().flatten()) {
            *share = sums[share];
        }
        check_size(model, &totals, section)?;
        Ok(totals)
    }

    pub(super) fn variable_named(&self, item: Item) -> Checked<usize> {
        let (name, known) =
            (item.text()?, self.model.variables.iter().map(|variable| variable.name.as_str()));
        let unknown =
            || Mistake::unknown(item.span(), "variable", name, known, "name a stream or a variable");
        self.scope.variables.get(name).copied().ok_or_else(unknown)
    }

    fn kpis(&self, section: Item, sums: &[Sum]) -> Checked<Vec<Kpi>> {
        let scope = Scope {
            variables: sums.iter().map(|sum| sum.name.clone()).zip(0..).collect(),
            constants: self.scope.constants.clone(),
            tables: self.scope.tables.clone(),
            ..Scope::default()
        };
        let kpi = |entry: Item| {
            let expression = self.parsed_in(&scope, entry, Scope::expression).map_err(|mistake| {
                mistake
                    .with_note("a KPI takes streams, their components, and what `integrate` and `mean` list")
            })?;
            let form = self.form(&expression, entry)?;
            if form.reach() > 0 {
                return Err(entry.mistake("a KPI cannot look at earlier ticks", "remove `prev` or `der`"));
            }
            Ok(Kpi { name: Item::name(entry.key, entry.key_span())?.into(), form })
        };
        section.section("kpis")?.map(kpi).collect()
    }
}

fn schedules(section: Item, model: &Model) -> Checked<Vec<Schedule>> {
    let every = section.require("every", "\"1d\"")?;
    let lengths: Vec<Item> = every.list().map_or_else(|_| vec![every], Iterator::collect);
    let mut schedules: Vec<Schedule> = Vec::new();
    for &length in &lengths {
        let schedule = Schedule::read(section, length, model.timing.period)?;
        if schedules.iter().any(|other| other.text == schedule.text) {
            return Err(length.mistake("this period is listed twice", "remove one of the two"));
        }
        schedules.push(schedule);
    }
    if !(1..=limits::SCHEDULES).contains(&lengths.len()) {
        let remedy = format!("list 1 to {} periods, like [\"8h\", \"1d\"]", limits::SCHEDULES);
        return Err(every.mistake(format!("`every` has {} periods", lengths.len()), remedy));
    }
    Ok(schedules)
}

/// A sum to which each tick adds the product of some variables, as it is.
fn plain_sum(model: &Model, meters: &[Option<SensorId>], variables: &[usize], purpose: Purpose) -> Sum {
    let last = &model.variables[variables[variables.len() - 1]];
    let factor = |&variable: &usize| Factor { variable: VariableId(variable), meter: meters[variable] };
    let factors = variables.iter().map(factor).collect();
    Sum { name: last.name.clone(), unit: last.unit.clone(), factors, weight: 1.0, purpose }
}

/// Gives a sum of a rate, or of a rate times a share, the unit and the weight of an amount.
fn totalled(model: &Model, mut sum: Sum, per: Option<Nanos>, place: Item) -> Checked<Sum> {
    let rate = &model.variables[sum.factors[0].variable];
    let of_power = |unit: &str| {
        units::conversion(unit, "W")?;
        Some((if unit.ends_with('W') { format!("{unit}h") } else { format!("{unit}·h") }, HOUR))
    };
    let is_stream = rate.stream.is_some();
    let (amount, time) = match rate.unit.as_deref() {
        // The file's `per` comes first for a stream, whose totals have gone by that.
        Some(unit) if is_stream && per.is_some() => units::amount(unit),
        Some(unit) => units::amount(unit).or_else(|| of_power(unit)),
        None => None,
    }
    .unzip();
    let Some(time) = time.or(per) else {
        let cause = format!("the `unit` of `{}` does not tell its time unit", rate.name);
        return Err(place.mistake(cause, "give it one like \"m3/h\", or add per = \"1h\" to [totals]"));
    };
    sum.weight = model.timing.period as f64 / time as f64;
    if sum.factors.len() == 1 {
        sum.unit = amount;
    } else {
        let (unit, factor) =
            amount.zip(sum.unit).map(|(amount, share)| units::product(&amount, &share)).unzip();
        (sum.unit, sum.weight) = (unit, sum.weight * factor.unwrap_or(1.0));
    }
    Ok(sum)
}

fn add_composites(model: &Model, meters: &[Option<SensorId>], totals: &mut Totals) {
    for (number, sensor) in model.sensors.iter().enumerate() {
        let Some(sampling) = sensor.sampling else { continue };
        let (Some(over), Some(variable)) = (sampling.over, sensor.direct()) else { continue };
        let carrier = model.loads.iter().find(|load| load.share == variable).map(|load| load.stream);
        let weight = sampling.weighted_by.or(carrier);
        let mut sum_of = |variables: &[usize], role: &str| {
            totals.sums.iter().position(|sum| sum.is_product_of(variables)).unwrap_or_else(|| {
                let name = format!("{role}\t{}", sensor.tag);
                totals.sums.push(Sum { name, ..plain_sum(model, meters, variables, Purpose::Composite) });
                totals.sums.len() - 1
            })
        };
        let weighted = sum_of(&weight.into_iter().chain([variable]).collect::<Vec<_>>(), "weighted");
        let weights = weight.map(|weight| sum_of(&[weight], "weights"));
        let schedule = totals.schedules[0].with_length(over);
        totals.composites.push(Composite { sensor: SensorId(number), over, schedule, weighted, weights });
    }
}

/// A tab keeps the names of its sums apart from the variables'.
fn add_node(model: &Model, balance: Balance, totals: &mut Totals) {
    let mut add = |role: &str| {
        let name = format!("{role}\t{}", model.equations[balance.equation].name);
        totals.sums.push(Sum { name, purpose: Purpose::Node, ..totals.sums[balance.streams[0].1].clone() });
        totals.sums.len() - 1
    };
    let loss = add("loss");
    let storage =
        balance.holds.is_some().then(|| StorageSums { stock: add("stock"), misclosure: add("misclosure") });
    totals.nodes.push(NodeSums { balance, loss, storage });
}

fn check_size(model: &Model, totals: &Totals, section: Item) -> Checked<()> {
    if !totals.composites.is_empty() && totals.sums.len() > limits::SAMPLED_SUMS {
        return Err(Builder::too_many(
            section,
            "totals and nodes beside composite samples",
            limits::SAMPLED_SUMS,
        ));
    }
    let spans = totals.composites.iter().map(|composite| &composite.schedule);
    let shortest = totals.schedules.iter().chain(spans).map(Schedule::usual_length).min().unwrap_or(1);
    for sensor in &model.sensors {
        let Some(sampling) = sensor.sampling else { continue };
        if sampling.wait.saturating_add(sampling.over.unwrap_or(0)) / shortest > limits::WAITING_SPANS {
            let cause =
                format!("over {} periods or spans would wait for `{}`", limits::WAITING_SPANS, sensor.tag);
            return Err(section.mistake(cause, "use longer periods, or a shorter `arrives_within`"));
        }
    }
    Ok(())
}

fn meters(model: &Model, tags: &Names) -> Vec<Option<SensorId>> {
    let mut meters = vec![None; model.variables.len()];
    for (number, sensor) in model.sensors.iter().enumerate() {
        if let Some(variable) = sensor.direct()
            && sensor.form.nonlinear.is_none()
            && sensor.sampling.is_none()
        {
            let tag = |number: usize| tags.first(&model.sensors[number].tag);
            let is_first = |other: SensorId| natural_order(tag(number), tag(other.0)).is_lt();
            if meters[variable].is_none_or(is_first) {
                meters[variable] = Some(SensorId(number));
            }
        }
    }
    meters
}
