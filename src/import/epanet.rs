//! Reads what a water balance needs from an EPANET input file.

use crate::model::{Nanos, SECOND};
use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;

/// EPANET's flow units as we spell them, and whether lengths are then in feet.
const UNITS: [(&str, (&str, bool)); 12] = [
    ("CFS", ("ft3/s", true)),
    ("GPM", ("gal/min", true)),
    ("MGD", ("Mgal/d", true)),
    ("IMGD", ("Mimpgal/d", true)),
    ("AFD", ("acre-ft/d", true)),
    ("LPS", ("L/s", false)),
    ("SI", ("L/s", false)),
    ("LPM", ("L/min", false)),
    ("MLD", ("ML/d", false)),
    ("CMH", ("m3/h", false)),
    ("CMD", ("m3/d", false)),
    ("CMS", ("m3/s", false)),
];

/// The others may hold text in any code page.
const SECTIONS_READ: [&str; 16] = [
    "PATTERNS",
    "OPTIONS",
    "TIMES",
    "JUNCTIONS",
    "RESERVOIRS",
    "TANKS",
    "CURVES",
    "DEMANDS",
    "EMITTERS",
    "LEAKAGE",
    "CONTROLS",
    "RULES",
    "STATUS",
    "PIPES",
    "PUMPS",
    "VALVES",
];

pub struct Network {
    pub flow_unit: &'static str,
    pub is_in_feet: bool,
    pub period: Nanos,
    pub nodes: Vec<(String, Node)>,
    pub links: Vec<Link>,
    /// For each node, its demand at each step of the patterns.
    pub demands: Vec<Vec<f64>>,
}

pub enum Node {
    /// With its base demand, if anything leaves there.
    Junction(Option<f64>),
    Reservoir,
    Tank(Tank),
}

pub struct Tank {
    pub level: f64,
    pub lowest: f64,
    pub highest: f64,
    pub diameter: f64,
    /// The volume at each level, if it is no cylinder.
    pub curve: Vec<[f64; 2]>,
    pub can_overflow: bool,
    /// The levels at which a control or a rule acts, ascending.
    pub switch_levels: Vec<f64>,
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
    /// A quote counts only at the start of a word, so that `12"main` is an id.
    fn new(number: usize, text: &'a str) -> Self {
        let (mut rest, mut words) = (text.split(';').next().unwrap_or_default().trim(), Vec::new());
        while !rest.is_empty() {
            let (word, after) = match rest.strip_prefix('"') {
                Some(quoted) => quoted.split_once('"').unwrap_or((quoted, "")),
                None => rest.split_once(char::is_whitespace).unwrap_or((rest, "")),
            };
            words.push(word);
            rest = after.trim_start();
        }
        Self { number, words }
    }

    /// Whether this line of [STATUS] is about a link: the one that it names, or one in its range of numbers or of names.
    fn covers(&self, id: &str) -> bool {
        let number = |id: &str| {
            id.split(|c: char| !c.is_ascii_digit())
                .next()
                .and_then(|digits| digits.parse().ok())
                .unwrap_or(0u64)
        };
        match self.words[..] {
            [first, last, _, ..] if number(first) > 0 && number(last) > 0 => {
                (number(first)..=number(last)).contains(&number(id))
            }
            [first, last, _, ..] => (first..=last).contains(&id),
            _ => self.words[0] == id,
        }
    }

    /// The level of a tank on which this line's condition turns. A control ends `IF NODE id ABOVE level`, and a rule's
    /// line is `IF TANK id LEVEL > level`, or the same with the head.
    fn switch_level(&self, tank: &str, elevation: f64) -> Option<f64> {
        let number =
            |place: usize| self.words.get(place)?.parse().ok().filter(|level: &f64| level.is_finite());
        let names_tank = |place: usize| self.words.get(place) == Some(&tank);
        if self.is(3, "IF") && names_tank(5) {
            number(7)
        } else if names_tank(2) && self.is(3, "LEVEL") {
            number(5)
        } else if names_tank(2) && (self.is(3, "HEAD") || self.is(3, "GRADE")) {
            Some(number(5)? - elevation)
        } else {
            None
        }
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
            .find(|(word, _)| self.is(place + 1, word));
        let (word, sizes) =
            (self.word(place, "time")?, [unit.map_or(3600.0, |(_, seconds)| seconds), 60.0, 1.0]);
        let seconds: Option<f64> =
            word.split(':').zip(sizes).map(|(part, size)| Some(part.parse::<f64>().ok()? * size)).sum();
        let seconds = seconds.filter(|seconds| (0.0..1e8).contains(seconds));
        Ok(seconds.with_context(|| format!("line {}: {word:?} is not a time", self.number))?.round() as Nanos
            * SECOND)
    }
}

/// The file with the same lines, but without its comments and the sections that are not read. UTF-16 stays as it is.
pub fn without_prose(bytes: Vec<u8>) -> Vec<u8> {
    if bytes.iter().take(4).any(|&byte| byte == 0) {
        return bytes;
    }
    let (mut kept, mut is_read) = (Vec::new(), false);
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    let line_end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    for line in bytes.split(|&byte| byte == line_end) {
        let code = line.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii();
        if let Some(name) = code.strip_prefix(b"[") {
            let is_named = |section: &str| {
                name.get(..section.len()).is_some_and(|start| start.eq_ignore_ascii_case(section.as_bytes()))
            };
            is_read = SECTIONS_READ.into_iter().chain(["END"]).any(is_named);
        }
        if is_read {
            kept.extend(code);
        }
        kept.push(b'\n');
    }
    kept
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
                let found = UNITS.iter().find(|(name, ..)| name.eq_ignore_ascii_case(word));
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
        // A report step of zero stands for the pattern step.
        let report_step = if step("REPO")? == Some(0) { step("PATT")? } else { step("REPO")? };
        let period = report_step.filter(|&step| step > 0).unwrap_or(3600 * SECOND);

        let (mut nodes, mut places) = (Vec::new(), HashMap::default());
        for kind in ["JUNCTIONS", "RESERVOIRS", "TANKS"] {
            for line in section(kind) {
                let node = match kind {
                    "JUNCTIONS" if line.words.len() < 3 => Node::Junction(None),
                    "JUNCTIONS" => {
                        Node::Junction(Some(line.value(2, "demand")?).filter(|&demand| demand != 0.0))
                    }
                    "TANKS" if line.words.len() > 3 => {
                        tank(line, section("CURVES"), section("CONTROLS").chain(section("RULES")))?
                    }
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
            if let Node::Junction(base_demand) = &mut nodes[place].1 {
                *base_demand = demand;
            }
        }
        for line in section("EMITTERS") {
            if let (Node::Junction(demand), true) =
                (&mut nodes[node(line, 0)?].1, line.value(1, "coefficient")? > 0.0)
            {
                demand.get_or_insert(0.0);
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
        let (ranges, singles): (Vec<&Line>, Vec<&Line>) =
            section("STATUS").partition(|line| line.words.len() > 2);
        let singles: HashMap<&str, &Line> = singles.into_iter().map(|line| (line.words[0], line)).collect();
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
                let says = |status: &Line, word: &str| status.is(status.words.len() - 1, word);
                // A number opens a valve, and does nothing to a pipe. Nor does anything to a check valve.
                let counts = |status: &&Line| {
                    status.covers(id)
                        && (kind != "pipe" || says(status, "OPEN") || says(status, "CLOSED"))
                        && !says(line, "CV")
                };
                let last = ranges
                    .iter()
                    .copied()
                    .chain(singles.get(id).copied())
                    .filter(counts)
                    .max_by_key(|status| status.number);
                let is_closed = last
                    .map_or(line.is(6, "CLOSED") || line.is(7, "CLOSED"), |status| says(status, "CLOSED"));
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
        let demands = demands(&all, &places)?;
        Ok(Self { flow_unit, is_in_feet, period, nodes, links, demands })
    }
}

fn tank<'a>(
    line: &Line,
    curves: impl Iterator<Item = &'a Line<'a>>,
    controls: impl Iterator<Item = &'a Line<'a>>,
) -> Result<Node> {
    let id = line.words.get(7).filter(|id| **id != "*");
    let points = curves.filter(|point| Some(&point.words[0]) == id);
    let curve = points
        .map(|point| Ok([point.value(1, "level")?, point.value(2, "volume")?]))
        .collect::<Result<Vec<_>>>()?;
    let is_rising = curve.is_sorted_by(|a, b| a[0] < b[0] && a[1] <= b[1])
        && curve.first().map(|a| a[1]) < curve.last().map(|b| b[1]);
    if let Some(id) = id
        && !is_rising
    {
        bail!(
            "line {}: the volume curve {id:?} needs two or more points in [CURVES], whose levels and volumes rise",
            line.number
        );
    }
    let (level, diameter) = (line.value(2, "initial level")?, line.value(5, "diameter")?);
    // EPANET takes a tank with no area for a reservoir.
    Ok(if diameter == 0.0 && curve.is_empty() {
        Node::Reservoir
    } else {
        let (lowest, highest) = (line.value(3, "minimum level")?, line.value(4, "maximum level")?);
        let elevation = line.value(1, "elevation")?;
        let mut switch_levels: Vec<f64> =
            controls.filter_map(|control| control.switch_level(line.words[0], elevation)).collect();
        switch_levels.sort_by(f64::total_cmp);
        switch_levels.dedup();
        Node::Tank(Tank {
            level,
            lowest,
            highest,
            diameter,
            curve,
            can_overflow: line.is(8, "YES"),
            switch_levels,
        })
    })
}

/// `places` has each node's number.
fn demands(sections: &HashMap<String, Vec<Line>>, places: &HashMap<&str, usize>) -> Result<Vec<Vec<f64>>> {
    /// A week of hours, or the longest pattern if that is shorter.
    const MOST_STEPS: usize = 168;
    let section = |name: &str| sections.get(name).into_iter().flatten();
    let mut patterns = HashMap::<&str, Vec<f64>>::default();
    for line in section("PATTERNS") {
        for place in 1..line.words.len() {
            patterns.entry(line.words[0]).or_default().push(line.value(place, "multiplier")?);
        }
    }
    let option = |name: &str| section("OPTIONS").rfind(|line| line.is(0, name) && !line.is(1, "MODEL"));
    let usual = option("PATTERN").and_then(|line| line.words.get(1).copied()).unwrap_or("1");
    let multiplier = option("DEMAND").map_or(Ok(1.0), |line| line.value(2, "multiplier"))?;
    let steps = patterns.values().map(Vec::len).max().unwrap_or(1).min(MOST_STEPS);

    let listed: foldhash::HashSet<&str> = section("DEMANDS").map(|line| line.words[0]).collect();
    let of_junctions =
        section("JUNCTIONS").filter(|line| line.words.len() > 2 && !listed.contains(line.words[0]));
    let mut demands = vec![vec![0.0; steps]; places.len()];
    for (line, place) in of_junctions.map(|line| (line, 2)).chain(section("DEMANDS").map(|line| (line, 1))) {
        let Some(&node) = places.get(line.words[0]) else { continue };
        let base = multiplier * line.value(place, "demand")?;
        let pattern = patterns.get(line.words.get(place + 1).copied().unwrap_or(usual));
        for (step, demand) in demands[node].iter_mut().enumerate() {
            *demand += base * pattern.map_or(1.0, |pattern| pattern[step % pattern.len()]);
        }
    }
    Ok(demands)
}
