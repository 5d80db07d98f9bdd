//! Runs the sections of a plant file in order, and holds what they share.

use super::error::{Checked, Mistake};
use super::expr::Expr;
use super::parse::Scope;
use super::sums::{Balance, Relations};
use super::toml_tree::{self, Item};
use super::{Equation, Form, Model, Origin, SECOND, limits, settings};
use foldhash::HashSet;

const SECTIONS: [&str; 22] = [
    "name",
    "period",
    "constants",
    "tables",
    "streams",
    "nodes",
    "variables",
    "equations",
    "rates",
    "delays",
    "state_space",
    "descriptor",
    "sensors",
    "correlations",
    "window",
    "diagnosis",
    "timing",
    "alarms",
    "sources",
    "signals",
    "components",
    "totals",
];

pub struct Builder<'a> {
    pub text: &'a str,
    /// They stand in for the file's coefficients.
    pub trial_values: &'a [f64],
    pub scope: Scope,
    pub model: Model,
    /// The variables that equations make differences, so that their units have no offset, and those that may be.
    pub differences: HashSet<u32>,
    pub may_be_differences: HashSet<u32>,
    /// What the totals need of the nodes.
    pub balances: Vec<Balance>,
    pub relations: Relations,
}

pub fn build(text: &str, trial_values: &[f64]) -> Checked<Model> {
    let document = toml_tree::parse(text)?;
    // The expansion has taken its keys out. They are listed so that a misspelling of one is known as such.
    let root = Item::root(&document).with_keys(&[&SECTIONS[..], &super::equipment::KEYS].concat())?;
    let model = Model {
        name: settings::name(root)?,
        timing: settings::timing(root)?,
        diagnosis: settings::diagnosis(root)?,
        ..Model::default()
    };
    let scope = Scope { period_seconds: model.timing.period as f64 / SECOND as f64, ..Scope::default() };
    let mut builder = Builder {
        text,
        trial_values,
        scope,
        model,
        differences: HashSet::default(),
        may_be_differences: HashSet::default(),
        balances: Vec::new(),
        relations: Relations::default(),
    };
    builder.constants(root)?;
    builder.tables(root)?;
    builder.streams(root)?;
    builder.components(root)?;
    root.optional("state_space", |block| builder.state_space(block))?;
    root.optional("descriptor", |block| builder.descriptor(block))?;
    builder.variables(root)?;
    builder.trends(root)?;
    builder.declare_signals(root)?;
    let stages = builder.declare_stages(root)?;
    builder.balances(root)?;
    builder.check_components();
    builder.equations(root)?;
    builder.rates(root, &stages)?;
    builder.delays(root)?;
    builder.sources(root)?;
    builder.sensors(root)?;
    builder.signals(root)?;
    builder.conditions(root)?;
    builder.resets(root)?;
    let renames = builder.renames(root)?;
    builder.model.totals = root.optional("totals", |section| builder.totals(section, &renames.sensors))?;
    builder.model.renames = renames.with_derived(&builder.model).into();
    root.optional("correlations", |list| builder.correlations(list))?;
    builder.angles(root)?;
    builder.shorten_delays();
    root.optional("alarms", |section| builder.alarms(section))?;
    let mut unconverted = builder.scope.unconverted.take();
    unconverted.sort_unstable();
    unconverted.dedup();
    for [function, wanted, given] in unconverted {
        builder.warn_of_units(&function, &wanted, &given);
    }
    builder.warn_of_ambiguous_units();
    builder.model.warnings.extend(builder.scope.warnings.take());
    builder.model.window = settings::window(root, &builder.model)?;
    Ok(builder.model)
}

impl Builder<'_> {
    /// Parses an item's text with `parse`, so that a mistake points into the string.
    pub fn parsed(&self, item: Item, parse: fn(&Scope, &str) -> Checked<Expr>) -> Checked<Expr> {
        self.parsed_in(&self.scope, item, parse)
    }

    pub fn parsed_in<T>(
        &self,
        scope: &Scope,
        item: Item,
        parse: fn(&Scope, &str) -> Checked<T>,
    ) -> Checked<T> {
        let text = item.text()?;
        // Escapes make the string differ from the file; the whole string is then marked.
        parse(scope, text).map_err(|mistake| match self.text[item.span()].find(text) {
            Some(offset) => mistake.shifted(item.span().start + offset),
            None => mistake.at(item.span()),
        })
    }

    pub fn form(&self, expr: &Expr, item: Item) -> Checked<Form> {
        let form = expr.form();
        if !form.is_bounded() || !expr.is_finite() {
            let remedy = "look for a division by zero, or a root or logarithm of a negative number";
            return Err(item.mistake(format!("`{}` has a number that is not finite", item.key), remedy));
        }
        if form.reach() > limits::TICKS_BACK {
            let cause = format!("`{}` reaches over {} ticks back", item.key, limits::TICKS_BACK);
            return Err(item.mistake(cause, "use a longer period"));
        }
        Ok(form)
    }

    /// A new noise of the given sigma, for one equation.
    pub fn own_noise(&mut self, sigma: Option<f64>) -> Vec<(u32, f64)> {
        let noise = sigma.map(|sigma| (self.model.noises as u32, sigma));
        self.model.noises += usize::from(noise.is_some());
        noise.into_iter().collect()
    }

    pub fn add_equation(
        &mut self,
        name: &str,
        origin: Origin,
        form: Form,
        noise: Vec<(u32, f64)>,
        item: Item,
    ) -> &mut Equation {
        let number = self.model.equations.len();
        self.model.equations.push(Equation {
            name: name.to_owned(),
            origin,
            form,
            noise,
            span: item.span(),
            ..Equation::default()
        });
        &mut self.model.equations[number]
    }

    pub fn too_many(item: Item, what: &str, limit: usize) -> Mistake {
        let remedy = "split the plant into several files; one daemon runs them all";
        Mistake::new(item.key_span(), format!("a plant may have at most {limit} {what}"), remedy)
    }
}
