//! `was`: the names that sensors, streams, variables and nodes had before, and the names that were made of those.

use super::builder::Builder;
use super::error::Checked;
use super::toml_tree::Item;
use super::{Equation, Model, Origin};
use crate::state::records::Place;
use foldhash::{HashMap, HashSet};
use std::borrow::Cow;

#[derive(Debug, Default)]
pub struct Renames {
    pub sensors: Names,
    pub variables: Names,
    pub nodes: Names,
    /// By their names in a [`Place`].
    pub equations: Names,
    pub sums: Names,
}

/// The renames of one kind of thing. No former name is also a present one, so renaming twice does no more than once.
#[derive(Debug, Default)]
pub struct Names {
    present: HashMap<String, String>,
    /// The oldest is first.
    former: HashMap<String, Vec<String>>,
}

impl Names {
    /// What a thing is called now.
    pub fn present<'a>(&'a self, name: &'a str) -> &'a str {
        self.present.get(name).map_or(name, String::as_str)
    }

    /// Makes a name the present one, and returns whether it was another.
    pub fn update(&self, name: &mut String) -> bool {
        self.present.get(name).map(|present| name.clone_from(present)).is_some()
    }

    /// Its former names, the oldest first, and then its `present` one.
    pub fn all<'a>(&'a self, present: &'a str) -> impl Iterator<Item = &'a str> {
        self.former.get(present).into_iter().flatten().map(String::as_str).chain([present])
    }

    /// Its oldest name. The estimators' order and their caches go by that, so a rename changes neither.
    pub fn first<'a>(&'a self, present: &'a str) -> &'a str {
        self.former.get(present).map_or(present, |former| &former[0])
    }

    /// Each former name, with the present one.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.present.iter().map(|(former, present)| (former.as_str(), present.as_str()))
    }

    fn add(&mut self, present: &str, former: impl IntoIterator<Item = String>) {
        for former in former.into_iter().filter(|former| former != present) {
            self.former.entry(present.into()).or_default().push(former.clone());
            self.present.insert(former, present.into());
        }
    }

    /// Reads the `was` of some entries, whose kind has these names `in_use`.
    fn read<'a>(entries: impl Iterator<Item = Item<'a>>, in_use: &dyn Fn(&str) -> bool) -> Checked<Self> {
        let mut names = Self::default();
        for entry in entries {
            let Some(was) = entry.get("was") else { continue };
            for item in was.list().map_or_else(|_| vec![was], Iterator::collect) {
                let former = Item::name(item.text()?, item.span())?;
                if in_use(former) {
                    let remedy = "remove `was`, or rename the other one; a former name cannot be used again";
                    return Err(
                        item.mistake(format!("`{former}` is still a name in this plant file"), remedy)
                    );
                } else if let Some(other) = names.present.get(former) {
                    return Err(
                        item.mistake(format!("`{other}` also was `{former}`"), "remove one of the two")
                    );
                }
                names.add(entry.key, [former.to_owned()]);
            }
        }
        Ok(names)
    }
}

impl Renames {
    pub fn is_empty(&self) -> bool {
        [&self.sensors, &self.variables, &self.nodes].iter().all(|names| names.present.is_empty())
    }

    /// The renames of a place's kind, and its name.
    pub fn of_place<'a>(&self, place: &'a mut Place) -> (&Names, &'a mut String) {
        match place {
            Place::Sensor(tag) => (&self.sensors, tag),
            Place::Node(name) => (&self.nodes, name),
            Place::Equation(name) => (&self.equations, name),
        }
    }

    /// An equation as it was under its oldest name.
    pub fn first_equation<'a>(&self, equation: &'a Equation) -> Cow<'a, Equation> {
        if self.is_empty() {
            return Cow::Borrowed(equation);
        }
        Cow::Owned(Equation { name: self.names_of(equation).swap_remove(0), ..equation.clone() })
    }

    /// All that an equation has been called, the oldest first. There is at least one.
    fn names_of(&self, Equation { name, origin, .. }: &Equation) -> Vec<String> {
        match origin {
            Origin::Text | Origin::Matrix => vec![name.clone()],
            Origin::Balance => self.nodes.all(name).map(String::from).collect(),
            Origin::Drift | Origin::Shut | Origin::Rate | Origin::Stage(_) | Origin::Delay => {
                self.variables.all(name).map(String::from).collect()
            }
            // It is named for a component or a share, and for its node. Either may have the word "at" in it.
            Origin::Component => {
                let readings = name.match_indices(" at ").map(|(at, word)| {
                    let at_nodes = |share| {
                        self.nodes.all(&name[at + word.len()..]).map(move |node| format!("{share} at {node}"))
                    };
                    self.variables.all(&name[..at]).flat_map(at_nodes).collect::<Vec<_>>()
                });
                readings.max_by_key(Vec::len).unwrap_or_else(|| vec![name.clone()])
            }
        }
    }

    /// Adds the names that the `model` has made of those that were renamed.
    pub(super) fn with_derived(mut self, model: &Model) -> Self {
        if self.is_empty() {
            return self;
        }
        let name = |variable: usize| model.variables[variable].name.as_str();
        let in_use: HashSet<&str> = (0..model.variables.len()).map(name).collect();
        let shares = model.loads.iter().map(|load| (name(load.stream), name(load.share)));
        let stages = model
            .variables
            .iter()
            .filter_map(|stage| Some((stage.stage_of.as_deref()?, stage.name.as_str())));
        for (parent, derived) in shares.chain(stages) {
            let former =
                self.variables.all(parent).map(|former| format!("{former}{}", &derived[parent.len()..]));
            let former: Vec<String> = former.filter(|former| !in_use.contains(former.as_str())).collect();
            self.variables.add(derived, former);
        }
        for trend in &model.trends {
            let former: Vec<String> =
                self.variables.all(name(trend.variable.0)).map(super::drift::rate_name).collect();
            self.variables.add(name(trend.rate.0), former);
        }
        for equation in model.equations.iter().filter(|equation| equation.origin != Origin::Balance) {
            let called = |name| {
                Equation { name, origin: equation.origin, ..Equation::default() }.place().name().to_owned()
            };
            self.equations.add(equation.place().name(), self.names_of(equation).into_iter().map(called));
        }
        for sum in model.totals.iter().flat_map(|totals| &totals.sums) {
            let (role, names, name) = match (sum.name.split_once('\t'), sum.purpose) {
                (Some((role, node)), super::Purpose::Node) => (format!("{role}\t"), &self.nodes, node),
                (Some((role, tag)), _) => (format!("{role}\t"), &self.sensors, tag),
                (None, _) => (String::new(), &self.variables, sum.name.as_str()),
            };
            self.sums.add(&sum.name, names.all(name).map(|former| format!("{role}{former}")));
        }
        self
    }
}

impl Builder<'_> {
    /// It runs once the model has all its sensors and variables.
    pub fn renames(&self, root: Item) -> Checked<Renames> {
        let (tags, model) = (self.model.sensor_numbers(), &self.model);
        let nodes: HashSet<&str> = model.nodes.iter().map(String::as_str).collect();
        let variables = root.section("streams")?.chain(root.section("variables")?);
        Ok(Renames {
            sensors: Names::read(root.section("sensors")?, &|tag| tags.contains_key(tag))?,
            variables: Names::read(variables, &|name| self.scope.variables.contains_key(name))?,
            nodes: Names::read(root.section("nodes")?, &|name| nodes.contains(name))?,
            ..Renames::default()
        })
    }
}
