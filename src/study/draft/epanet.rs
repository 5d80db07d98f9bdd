//! Reads what a water balance needs from an EPANET input file.

use crate::model::{Nanos, SECOND};
use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;

/// EPANET's flow units as we spell them, and whether lengths are then in feet.
const UNITS: [(&str, (&str, bool)); 11] = [
    ("CFS", ("ft3/s", true)),
    ("GPM", ("gal/min", true)),
    ("MGD", ("Mgal/d", true)),
    ("IMGD", ("Mimpgal/d", true)),
    ("AFD", ("acre-ft/d", true)),
    ("LPS", ("L/s", false)),
    ("LPM", ("L/min", false)),
    ("MLD", ("ML/d", false)),
    ("CMH", ("m3/h", false)),
    ("CMD", ("m3/d", false)),
    ("CMS", ("m3/s", false)),
];

pub struct Network {
    pub flow_unit: &'static str,
    pub is_in_feet: bool,
    pub period: Nanos,
    pub nodes: Vec<(String, Node)>,
    pub links: Vec<Link>,
}

pub enum Node {
    /// With its base demand, if anything leaves there.
    Junction(Option<f64>),
    Reservoir,
    /// The curve, if there is one, has the volume at each level.
    Tank {
        level: f64,
        diameter: f64,
        curve: Vec<(f64, f64)>,
    },
}

pub struct Link {
    /// `pipe`, `pump` or `valve`.
    pub kind: &'static str,
    pub id: String,
    pub ends: [usize; 2],
    /// Whether it is closed, and no control ever opens it.
    pub is_shut: bool,
}

struct Line<'a> {
    number: usize,
    words: Vec<&'a str>,
}

impl<'a> Line<'a> {
    fn new(number: usize, text: &'a str) -> Self {
        let pieces = text.split(';').take(1).flat_map(|code| code.split('"').enumerate());
        let words =
            pieces.flat_map(
                |(place, piece)| {
                    if place % 2 == 1 { vec![piece] } else { piece.split_whitespace().collect() }
                },
            );
        Self { number, words: words.collect() }
    }

    fn word(&self, place: usize, what: &str) -> Result<&'a str> {
        self.words.get(place).copied().with_context(|| format!("line {}: the {what} is missing", self.number))
    }

    fn value(&self, place: usize, what: &str) -> Result<f64> {
        let word = self.word(place, what)?;
        let value = word.parse().ok().filter(|value: &f64| value.is_finite());
        value.with_context(|| format!("line {}: the {what} {word:?} is not a number", self.number))
    }

    fn is(&self, place: usize, start: &str) -> bool {
        self.words.get(place).is_some_and(|word| word.to_uppercase().starts_with(start))
    }

    /// As `1:30`, or as hours unless a unit follows.
    fn time(&self, place: usize) -> Result<Nanos> {
        let unit = [("SEC", 1.0), ("MIN", 60.0), ("DAY", 86_400.0)]
            .into_iter()
            .find(|own| self.is(place + 1, own.0));
        let (word, sizes) = (self.word(place, "time")?, [unit.map_or(3600.0, |own| own.1), 60.0, 1.0]);
        let seconds: Option<f64> =
            word.split(':').zip(sizes).map(|(part, size)| Some(part.parse::<f64>().ok()? * size)).sum();
        let seconds = seconds.filter(|own| (0.0..1e8).contains(own));
        Ok(seconds.with_context(|| format!("line {}: {word:?} is not a time", self.number))?.round() as Nanos
            * SECOND)
    }
}

impl Network {
    pub fn parse(text: &str) -> Result<Self> {
        let (mut all, mut name) = (HashMap::<String, Vec<Line>>::default(), String::new());
        for line in text.lines().zip(1..).map(|(text, number)| Line::new(number, text)) {
            match line.words.first() {
                Some(first) if first.eq_ignore_ascii_case("[END]") => break,
                Some(first) if first.starts_with('[') => name = first.trim_matches(['[', ']']).to_uppercase(),
                Some(_) => all.entry(name.clone()).or_default().push(line),
                None => {}
            }
        }
        let section = |name: &str| all.get(name).into_iter().flatten();
        let (flow_unit, is_in_feet) = match section("OPTIONS").rfind(|line| line.is(0, "UNIT")) {
            Some(line) => {
                let word = line.word(1, "unit")?;
                let found = UNITS.iter().find(|own| own.0.eq_ignore_ascii_case(word));
                found
                    .with_context(|| {
                        format!("line {}: {word:?} is not one of EPANET's flow units", line.number)
                    })?
                    .1
            }
            None => UNITS[1].1,
        };
        let step = |name: &str| {
            section("TIMES")
                .rfind(|line| line.is(0, name) && line.is(1, "TIME"))
                .map(|line| line.time(2))
                .transpose()
        };
        let period = [step("REPO")?, step("HYDR")?]
            .into_iter()
            .flatten()
            .find(|&own| own > 0)
            .unwrap_or(3600 * SECOND);

        let (mut nodes, mut places) = (Vec::new(), HashMap::default());
        for kind in ["JUNCTIONS", "RESERVOIRS", "TANKS"] {
            for line in section(kind) {
                let node = match kind {
                    "JUNCTIONS" if line.words.len() < 3 => Node::Junction(None),
                    "JUNCTIONS" => Node::Junction(Some(line.value(2, "demand")?).filter(|&own| own != 0.0)),
                    "TANKS" if line.words.len() > 3 => tank(line, section("CURVES"))?,
                    _ => Node::Reservoir,
                };
                ensure!(
                    places.insert(line.words[0], nodes.len()).is_none(),
                    "line {}: there is already a node {:?}",
                    line.number,
                    line.words[0]
                );
                nodes.push((line.words[0].to_owned(), node));
            }
        }
        let node = |line: &Line, place: usize| {
            let id = line.word(place, "node")?;
            places.get(id).copied().with_context(|| format!("line {}: there is no node {id:?}", line.number))
        };
        // A junction's lines here replace its own demand, and an emitter's flow is part of that.
        let mut listed = HashMap::<usize, Option<f64>>::default();
        for line in
            section("DEMANDS").filter(|line| !line.is(0, "MULT") || places.contains_key(line.words[0]))
        {
            let (sum, demand) = (listed.entry(node(line, 0)?).or_default(), line.value(1, "demand")?);
            *sum = if demand == 0.0 { *sum } else { Some(sum.unwrap_or(0.0) + demand) };
        }
        for (place, demand) in listed {
            if let Node::Junction(own) = &mut nodes[place].1 {
                *own = demand;
            }
        }
        for line in section("EMITTERS") {
            if let (Node::Junction(own), true) =
                (&mut nodes[node(line, 0)?].1, line.value(1, "coefficient")? > 0.0)
            {
                own.get_or_insert(0.0);
            }
        }
        if let Some(line) =
            section("LEAKAGE").find(|line| line.words[1..].iter().any(|word| word.parse() != Ok(0.0)))
        {
            bail!(
                "line {}: pipes that leak along their length cannot be imported; remove [LEAKAGE]",
                line.number
            );
        }

        let acts = section("CONTROLS").map(|line| (line, 1)).chain(section("RULES").map(|line| (line, 2)));
        let controlled: foldhash::HashSet<&str> =
            acts.filter_map(|(line, place)| line.words.get(place).copied()).collect();
        let statuses: HashMap<&str, bool> =
            section("STATUS").map(|line| (line.words[0], line.is(1, "CLOSED"))).collect();
        let (mut links, mut ids) = (Vec::new(), foldhash::HashSet::default());
        for (name, kind) in [("PIPES", "pipe"), ("PUMPS", "pump"), ("VALVES", "valve")] {
            for line in section(name) {
                let (id, ends) = (line.words[0], [node(line, 1)?, node(line, 2)?]);
                ensure!(
                    ends[0] != ends[1],
                    "line {}: {kind} {id:?} starts and ends at one node",
                    line.number
                );
                ensure!(ids.insert(id), "line {}: there is already a link {id:?}", line.number);
                let is_closed =
                    statuses.get(id).copied().unwrap_or(line.is(6, "CLOSED") || line.is(7, "CLOSED"));
                links.push(Link {
                    kind,
                    id: id.into(),
                    ends,
                    is_shut: kind != "pump" && is_closed && !controlled.contains(id),
                });
            }
        }
        ensure!(
            !links.is_empty(),
            "there are no [PIPES], [PUMPS] or [VALVES]; give an EPANET input file (.inp)"
        );
        Ok(Self { flow_unit, is_in_feet, period, nodes, links })
    }
}

fn tank<'a>(line: &Line, curves: impl Iterator<Item = &'a Line<'a>>) -> Result<Node> {
    let id = line.words.get(7).filter(|id| **id != "*");
    let points = curves.filter(|point| Some(&point.words[0]) == id);
    let curve = points
        .map(|point| Ok((point.value(1, "level")?, point.value(2, "volume")?)))
        .collect::<Result<Vec<_>>>()?;
    if let Some(id) = id.filter(|_| curve.len() < 2 || !curve.is_sorted_by(|a, b| a.0 < b.0)) {
        bail!(
            "line {}: the volume curve {id:?} needs two or more points in [CURVES], with rising levels",
            line.number
        );
    }
    let (level, diameter) = (line.value(2, "initial level")?, line.value(5, "diameter")?);
    // EPANET takes a tank with no area for a reservoir.
    Ok(if diameter == 0.0 && curve.is_empty() {
        Node::Reservoir
    } else {
        Node::Tank { level, diameter, curve }
    })
}
