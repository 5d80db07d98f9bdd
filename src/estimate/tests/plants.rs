//! Random plant files.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use std::fmt::Write;

pub struct Dice(Xoshiro256PlusPlus);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }

    pub fn chance(&mut self, chance: f64) -> bool {
        self.0.random_bool(chance)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn normal(&mut self) -> f64 {
        self.0.sample(rand_distr::StandardNormal)
    }

    pub fn sigma(&mut self) -> f64 {
        self.0.random_range(0.2..2.0)
    }

    /// The bytes with a few changed, repeated, removed or cut off.
    pub fn damaged(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        for _ in 0..=self.below(4) {
            let (at, other) = (self.below(bytes.len()), self.below(bytes.len()));
            match self.below(12) {
                0..3 => bytes[at] = self.pick(b"0199-+.,;:\"\\ \n[]{}()=eE\xc3\xff\0"),
                3..6 => bytes.insert(at, bytes[other]),
                6..8 if bytes.len() > 1 => _ = bytes.remove(at),
                8 => bytes.truncate(at + 1),
                9 => bytes[at] = self.below(256) as u8,
                _ => _ = bytes.splice(at..at, bytes[other..].iter().take(12).copied().collect::<Vec<_>>()),
            }
        }
        bytes
    }

    /// Never near zero, so that the dense solution's ranks are clear.
    pub fn coefficient(&mut self) -> f64 {
        self.0.random_range(0.5..1.5) * self.pick(&[-1.0, 1.0])
    }
}

const HEAD: &str = "name = \"random\"\nperiod = \"1s\"\n";

/// Streams between nodes, of which a share are tanks. Some have no meter, and some have two.
pub fn network(dice: &mut Dice, nodes: usize, tanks: f64) -> String {
    let (mut streams, mut variables, mut holds, mut sensors) =
        (String::new(), String::new(), String::new(), Vec::new());
    let (unmetered, is_closed) = (dice.pick(&[0.0, 0.2, 0.5]), nodes > 1 && dice.chance(0.2));
    let ends = nodes + usize::from(!is_closed);
    for stream in 0..2 * nodes {
        let from = stream % ends;
        let to = (from + 1 + dice.below(ends - 1)) % ends;
        let named = [("from", from), ("to", to)].into_iter().filter(|end| end.1 < nodes);
        let mut keys: Vec<String> = named.map(|(key, node)| format!("{key} = \"n{node}\"")).collect();
        keys.extend(dice.chance(tanks / 2.0).then(|| format!("drift = {}", dice.sigma())));
        writeln!(streams, "q{stream} = {{ {} }}", keys.join(", ")).unwrap();
        let meters = if dice.chance(unmetered) { 0 } else { dice.pick(&[1, 1, 1, 2]) };
        sensors.extend(vec![format!("q{stream}"); meters]);
    }
    for node in 0..nodes {
        if dice.chance(tanks) {
            writeln!(variables, "h{node} = {{}}").unwrap();
            writeln!(holds, "n{node} = {{ holds = \"{} * h{node}\", per = \"1s\" }}", dice.sigma()).unwrap();
            sensors.extend(dice.chance(0.8).then(|| format!("h{node}")));
        } else if dice.chance(0.15) {
            writeln!(holds, "n{node} = {{ sigma = {} }}", dice.sigma()).unwrap();
        }
    }
    sensors.push("q0".into());
    let mut text = format!("{HEAD}[streams]\n{streams}[variables]\n{variables}[nodes]\n{holds}[sensors]\n");
    for (number, measured) in sensors.iter().enumerate() {
        let sigma =
            if dice.chance(0.2) { "{ percent = 20, floor = 0.3 }".into() } else { dice.sigma().to_string() };
        writeln!(text, "S{number} = {{ measures = \"{measured}\", sigma = {sigma} }}").unwrap();
    }
    if sensors.len() > 2 && dice.chance(0.4) {
        writeln!(text, "[[correlations]]\nsensors = [\"S0\", \"S2\"]\nr = {}", dice.coefficient() / 2.0)
            .unwrap();
    }
    text
}

/// Equations over up to three ticks, exact or not, some of them twice. Variable k counts in
/// multiples of `units[k]`.
pub fn equations(dice: &mut Dice, units: &[f64]) -> String {
    let count = 2 + dice.below(4);
    let sum = |dice: &mut Dice, backs: &[usize], terms: usize| {
        let first = dice.below(count);
        let term = |k: usize| {
            let (variable, back) = ((first + k) % count, if k == 0 { 0 } else { dice.pick(backs) });
            let name = if back == 0 { format!("x{variable}") } else { format!("prev(x{variable}, {back})") };
            format!("({:e}) * {name}", dice.coefficient() * units[variable])
        };
        (0..terms.min(count)).map(term).collect::<Vec<_>>().join(" + ")
    };
    let mut text = format!("{HEAD}[variables]\n");
    for (variable, unit) in units.iter().enumerate().take(count) {
        let keys = match dice.below(6) {
            0 => format!("initial = {:e}, initial_sigma = {:e}", dice.normal() / unit, dice.sigma() / unit),
            1 => format!("drift = {:e}", dice.sigma() / unit),
            2 => "lag = 1".into(),
            _ => String::new(),
        };
        writeln!(text, "x{variable} = {{ {keys} }}").unwrap();
    }
    text += "[equations]\n";
    for number in 0..1 + dice.below(count - 1) {
        let terms = 2 + dice.below(2);
        let sum = sum(dice, &[0, 1, 1, 2], terms);
        if dice.chance(0.4) {
            writeln!(
                text,
                "e{number} = {{ text = \"{sum} = {}\", sigma = {} }}",
                dice.normal(),
                dice.sigma()
            )
            .unwrap();
        } else {
            writeln!(text, "e{number} = {{ text = \"{sum} = 0\" }}").unwrap();
            if dice.chance(0.3) {
                writeln!(text, "again{number} = {{ text = \"0.3 * ({sum}) = 0\" }}").unwrap();
            }
        }
    }
    text += "[sensors]\n";
    for number in 0..1 + dice.below(count + 1) {
        let terms = dice.pick(&[1, 1, 2]);
        writeln!(
            text,
            "S{number} = {{ measures = \"{}\", sigma = {} }}",
            sum(dice, &[0], terms),
            dice.sigma()
        )
        .unwrap();
    }
    text
}

pub fn matrix(rows: usize, columns: usize, mut entry: impl FnMut(usize, usize) -> f64) -> String {
    format!(
        "{:?}",
        (0..rows).map(|i| (0..columns).map(|j| entry(i, j)).collect::<Vec<_>>()).collect::<Vec<_>>()
    )
}

pub fn names(letter: char, count: usize) -> String {
    format!("{:?}", (0..count).map(|number| format!("{letter}{number}")).collect::<Vec<_>>())
}

/// A may be singular, process noise has rank one or none, and inputs may have no sensor.
pub fn state_space(dice: &mut Dice) -> String {
    let (states, inputs) = (1 + dice.below(3), 1 + dice.below(2));
    let mut sparse = |_, _| if dice.chance(0.6) { 0.7 * dice.coefficient() } else { 0.0 };
    let (a, b) = (matrix(states, states, &mut sparse), matrix(states, inputs, &mut sparse));
    let noise: Vec<f64> = (0..states).map(|state| sparse(state, 0)).collect();
    let (q, x, u) =
        (matrix(states, states, |i, j| noise[i] * noise[j]), names('x', states), names('u', inputs));
    let mut text =
        format!("{HEAD}[state_space]\nstates = {x}\ninputs = {u}\na = {a}\nb = {b}\nq = {q}\n[sensors]\n");
    for name in (0..states).map(|k| format!("x{k}")).chain((0..inputs).map(|k| format!("u{k}"))) {
        if name == "x0" || dice.chance(0.7) {
            writeln!(text, "S{name} = {{ measures = \"{name}\", sigma = {} }}", dice.sigma()).unwrap();
        }
    }
    text
}
