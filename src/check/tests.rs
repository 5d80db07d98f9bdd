use super::PlantCheck;
use crate::engine::load_text;
use crate::estimate::tests::plants::Dice;
use serde_json::{Value, json};

fn check(body: &str, absent: &[usize]) -> Value {
    let model = &load_text("p.toml", &format!("name = 'p'\nperiod = '1s'\n{body}")).unwrap().model;
    serde_json::to_value(PlantCheck::new(model, &vec![1.0; model.variables.len()], absent, &|_| {}).unwrap())
        .unwrap()
}

/// Each node's lowest-numbered companion, where `links` join them. Node 0 is the outside.
fn groups(nodes: usize, links: impl Iterator<Item = (usize, usize)>) -> Vec<usize> {
    links.fold((0..nodes).collect(), |groups: Vec<usize>, (a, b)| {
        let (kept, merged) = (groups[a].min(groups[b]), groups[a].max(groups[b]));
        groups.iter().map(|&group| if group == merged { kept } else { group }).collect()
    })
}

/// By Gomolka's rules: what matters is whether a stream closes a cycle of unmetered streams.
#[test]
fn the_graph_and_the_algebra_classify_random_networks_alike() {
    for seed in 0..150 {
        let mut dice = Dice::new(seed);
        let nodes = 3 + dice.below(9);
        let ends: Vec<(usize, usize)> =
            (0..2 * nodes).map(|k| (k % nodes, (k + 1 + dice.below(nodes - 1)) % nodes)).collect();
        let metered: Vec<bool> = (0..ends.len()).map(|k| k == 0 || dice.chance(0.55)).collect();
        let mut text = String::new();
        for (k, (from, to)) in ends.iter().enumerate() {
            let keys = [("from", from), ("to", to)].into_iter().filter(|end| *end.1 > 0);
            text.extend(keys.map(|(key, node)| format!("streams.q{k}.{key} = 'n{node}'\n")));
            text.extend(
                metered[k]
                    .then(|| format!("sensors.F{k} = {{ measures = 'q{k}', sigma = {} }}\n", dice.sigma())),
            );
        }
        let facts = check(&text, &[]);
        let joined = |skip: usize, with: usize| {
            groups(
                nodes,
                (0..ends.len()).filter(|&k| k != skip && (!metered[k] || k == with)).map(|k| ends[k]),
            )
        };
        let on_cycle = |k: usize, with: usize| joined(k, with)[ends[k].0] == joined(k, with)[ends[k].1];
        for k in 0..ends.len() {
            let expected = match (metered[k], on_cycle(k, k)) {
                (false, false) => "deduced",
                (false, true) => "unobservable",
                (true, false) => "reconciled",
                (true, true) => "measured",
            };
            assert_eq!(facts["variables"][format!("q{k}")]["status"], expected, "q{k} of\n{text}");
            if metered[k] {
                let is_lost = |&other: &usize| {
                    (other == k && on_cycle(k, k))
                        || (!metered[other] && !on_cycle(other, other) && on_cycle(other, k))
                };
                let unobserved: Vec<String> =
                    (0..ends.len()).filter(is_lost).map(|other| format!("q{other}")).collect();
                assert_eq!(
                    facts["sensors"][format!("F{k}")]["goes_dark"],
                    json!(unobserved),
                    "F{k} of\n{text}"
                );
            }
        }
        let count =
            |groups: Vec<usize>| groups.iter().enumerate().filter(|(node, group)| node == *group).count();
        let (merged, whole) =
            (count(joined(usize::MAX, usize::MAX)), count(groups(nodes, ends.iter().copied())));
        let cycles = metered.iter().filter(|&&is| !is).count() + merged - nodes;
        assert_eq!(facts["redundancy"].as_array().unwrap().len(), merged - whole, "{text}");
        assert_eq!(facts["advice"]["for_observability"].as_array().unwrap().len(), cycles, "{text}");
    }
}

const SPLIT: &str = "streams = { a = { to = 'S' }, b = { from = 'S', to = 'T' }, c = { from = 'T' }, d = { from = 'T', to = 'sea' } }
    variables.spare = {}
    sensors = { A = { measures = 'a', sigma = 3 }, B = { measures = 'b', sigma = 4 } }";

#[test]
fn a_survey_speaks_in_the_plants_names() {
    let facts = check(SPLIT, &[]);
    assert_eq!(
        (&facts["redundancy"][0]["equation"], &facts["redundancy"][0]["nodes"]),
        (&json!("a = b"), &json!(["S"]))
    );
    assert_eq!(facts["indistinguishable"], json!([["A", "B"]]));
    assert!(
        (facts["sensors"]["A"]["detectable_bias"].as_f64().unwrap() - 5.0 * (3.4807 + 1.2816)).abs() < 1e-2
    );
    assert!(facts["warnings"][0].as_str().unwrap().contains("`sea` has only inflows"));
    assert!(facts["warnings"][1].as_str().unwrap().contains("`spare` is in no equation"));
    assert_eq!(check(SPLIT, &[0])["sensors"]["B"]["goes_dark"], json!(["a", "b", "c"]));
}

#[test]
fn inputs_get_their_lag_or_a_remedy() {
    let facts = check(
        "[state_space]\nstates = ['x', 'y', 'z']\ninputs = ['u', 'w']\na = [[0.9, 0.1, 0], [0, 0.8, 0], [0, 0, 0.5]]
         b = [[0, 0], [1, 0], [0, 1]]\n[sensors]\nX = { measures = 'x', sigma = 0.1 }",
        &[],
    );
    assert_eq!(
        facts["dynamics"]["inputs"]["u"],
        json!({ "recoverable": true, "lag": 2, "remedy": "give it `lag = 2`" })
    );
    assert_eq!(facts["dynamics"]["inputs"]["w"]["recoverable"], false);
}

#[test]
fn a_random_walk_settles_at_the_riccati_solution() {
    let facts = check("variables.x.drift = 1\nsensors.X = { measures = 'x', sigma = 1 }", &[]);
    assert!(
        (facts["variables"]["x"]["sigma"].as_f64().unwrap().powi(2) - (5f64.sqrt() - 1.0) / 2.0).abs() < 1e-6
    );
    assert_eq!(facts["dynamics"]["window_length"], 2);
}

#[test]
fn advice_names_the_meter_that_checks_most_and_the_one_that_sharpens_most() {
    let advice = &check(
        "streams = { a = { to = 'N' }, b = { to = 'N' }, sum = { from = 'N' } }
         sensors = { A = { measures = 'a', sigma = 3 }, B = { measures = 'b', sigma = 4 } }",
        &[],
    )["advice"];
    assert_eq!(advice["for_redundancy"], json!({ "variable": "sum", "checks": ["A", "B"] }));
    // A meter of sigma 5 on the sum halves its variance, and takes 9/50 of a's and 16/50 of b's.
    let meter = &advice["for_precision"];
    let is_near = |key: &str, expected: f64| (meter[key].as_f64().unwrap() - expected).abs() < 1e-9;
    assert!(
        meter["variable"] == "sum" && is_near("meter_sigma", 5.0) && is_near("variance_removed", 1.0 / 3.0),
        "{meter}"
    );
}

#[test]
fn a_correlation_near_one_is_warned_of() {
    let is_warned = |r: f64| {
        let facts = check(&format!("{SPLIT}\n[[correlations]]\nsensors = ['A', 'B']\nr = {r}"), &[]);
        facts["warnings"].to_string().contains("`A` and `B` have a correlation of")
    };
    assert_eq!([0.5, 0.999, -0.999].map(is_warned), [false, true, true]);
}

#[test]
fn the_text_opens_with_a_summary_and_folds_long_lists_and_equations() {
    // A main with a hundred metered branches, a hundred meters that nothing checks, and a variable with none.
    let mut plant = "name = 'p'\nperiod = '1s'\nvariables.lost = {}\nstreams.main.to = 'n'\n".to_string();
    plant += "sensors.M = { measures = 'main', sigma = 1 }\n";
    for k in 0..100 {
        plant += &format!("streams.q{k}.from = 'n'\nsensors.F{k} = {{ measures = 'q{k}', sigma = 1 }}\n");
        plant += &format!("variables.t{k} = {{}}\nsensors.T{k} = {{ measures = 't{k}', sigma = 1 }}\n");
    }
    let model = &load_text("p.toml", &plant).unwrap().model;
    let mut text = Vec::new();
    PlantCheck::new(model, &vec![1.0; model.variables.len()], &[], &|_| {})
        .unwrap()
        .write(&mut text)
        .unwrap();
    let text = String::from_utf8(text).unwrap();

    let opening = "\nSummary\n  201 of 202 variables can be known\n  101 of 201 sensors can be checked\n";
    assert!(text.starts_with(opening), "{text}");
    assert!(
        text.contains(" and 88 more terms") && text.contains("more; `--format json` lists them all"),
        "{text}"
    );
    assert!(text.lines().count() < 100, "{text}");
}
