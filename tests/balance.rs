//! The keys of docs/balance.md, each on a plant whose answer is known by hand.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, of_type, refused, replay, run};
use serde_json::{Value, json};

/// 2026-01-01T00:00:00Z
const NEW_YEAR: i64 = 1_767_225_600;

/// Ticks are an hour apart, and `row` gives the cells of each, from the hour 1.
fn replayed(plant: &str, header: &str, hours: i64, row: impl Fn(i64) -> String) -> Vec<Value> {
    let folder = Folder::new();
    let table: String =
        (1..=hours).map(|hour| format!("{},{}\n", NEW_YEAR + 3600 * hour, row(hour))).collect();
    replay(
        &folder.write("p.toml", format!("name = 'p'\nperiod = '1h'\n{plant}")),
        &folder.write("d.csv", format!("time,{header}\n{table}")),
    )
}

fn finals<'a>(messages: &'a [Value], every: &str) -> Vec<&'a Value> {
    of_type(messages, "totals")
        .into_iter()
        .filter(|totals| totals["final"] == true && totals["every"] == every)
        .collect()
}

#[track_caller]
fn assert_near(found: &Value, expected: f64, room: f64) {
    assert!(found.as_f64().is_some_and(|found| (found - expected).abs() <= room), "{found} for {expected}");
}

const CELL: &str = "components.Cu.unit = '%'
    streams = { feed = { to = 'cell', unit = 't/h' }, rich = { from = 'cell', unit = 't/h' }, lean = { from = 'cell', unit = 't/h' } }
    totals = { every = ['8h', '1d'], kpis.recovery = '100 * rich_Cu / feed_Cu' }
    [sensors]
    WF = { measures = 'feed', sigma = 0.01 }
    AF = { measures = 'feed_Cu', sigma = 0.02, composite.over = '8h', arrives_within = '4h' }
    AR = { measures = 'rich_Cu', sigma = 0.3, composite.over = '8h', arrives_within = '4h' }
    AL = { measures = 'lean_Cu', sigma = 0.01, composite.over = '8h', arrives_within = '4h' }\n";

fn assays(hour: i64, feed: f64) -> String {
    if hour % 8 == 0 { format!("{feed},20.2,0.2") } else { ",,".into() }
}

#[test]
fn assays_alone_give_the_two_product_formula_and_its_sigma() {
    let messages = replayed(CELL, "WF,AF,AR,AL", 30, |hour| format!("100,{}", assays(hour, 2.2)));
    let recovery = |[feed, rich, lean]: [f64; 3]| 100.0 * rich * (feed - lean) / (feed * (rich - lean));
    let change = |place: usize, sigma: f64| {
        let mut grades = [2.2, 20.2, 0.2];
        grades[place] += 1e-6;
        (recovery(grades) - recovery([2.2, 20.2, 0.2])) / 1e-6 * sigma
    };
    let sigma = change(0, 0.02).hypot(change(1, 0.3)).hypot(change(2, 0.01));
    let (shift, day) = (finals(&messages, "8h")[1], finals(&messages, "1d")[0]);
    assert_near(&shift["values"]["rich"]["value"], 80.0, 1e-6);
    assert_near(&shift["values"]["feed_Cu"]["measured"], 17.6, 1e-6);
    assert_near(&shift["kpis"]["recovery"]["value"], recovery([2.2, 20.2, 0.2]), 1e-6);
    assert_near(&shift["kpis"]["recovery"]["sigma"], sigma, 1e-4);
    assert_near(&day["values"]["rich_Cu"]["value"], 240.0 * 0.202, 1e-6);
    assert_near(&day["kpis"]["recovery"]["sigma"], sigma / 3f64.sqrt(), 1e-4);
    let first = of_type(&messages, "totals")[0];
    assert_eq!(
        (&first["revision"], &first["final"], &first["kpis"]["recovery"]["value"]),
        (&json!(0), &json!(false), &Value::Null)
    );
    assert!(of_type(&messages, "alarm").is_empty());
}

#[test]
fn an_assay_after_a_splitter_serves_for_all_its_streams() {
    let split = "rich = { from = 'cell', to = 'tee', unit = 't/h' }, \
        bleed = { from = 'tee', unit = 't/h' }, rest = { from = 'tee', unit = 't/h' }";
    let plant = CELL
        .replace("rich = { from = 'cell', unit = 't/h' }", split)
        .replace("measures = 'rich_Cu'", "measures = 'rest_Cu'");
    let plant = format!("nodes.tee.splits = true\n{plant}WB = {{ measures = 'bleed', sigma = 0.01 }}");
    let messages = replayed(&plant, "WF,WB,AF,AR,AL", 16, |hour| format!("100,3,{}", assays(hour, 2.2)));
    let values = &finals(&messages, "8h")[1]["values"];
    assert_near(&values["rest"]["value"], 56.0, 1e-6);
    assert_near(&values["bleed_Cu"]["value"], 24.0 * 0.202, 1e-6);
}

#[test]
fn a_biased_assay_raises_one_alarm_and_a_single_slip_none() {
    let plant = format!("{CELL}WR = {{ measures = 'rich', sigma = 0.01 }}");
    let states = |wrong: std::ops::Range<i64>| {
        let feed = |hour: i64| if wrong.contains(&hour) { 2.7 } else { 2.2 };
        let messages =
            replayed(&plant, "WF,WR,AF,AR,AL", 240, |hour| format!("100,10,{}", assays(hour, feed(hour))));
        let told = of_type(&messages, "alarm").into_iter().filter(|alarm| alarm["state"] != "updated");
        told.map(|alarm| json!([alarm["state"], alarm["sensors"][0]])).collect::<Value>()
    };
    assert_eq!(states(80..81), json!([]));
    assert_eq!(states(80..160), json!([["raised", "AF"], ["cleared", "AF"]]));
}

#[test]
fn a_late_sample_takes_a_meters_standing_error_out() {
    let plant = "variables.x.drift = 0.001\ntotals = { every = '8h', mean = ['x'] }
        sensors.M = { measures = 'x', sigma = 0.01, accuracy = 0.5 }
        sensors.LAB = { measures = 'x', sigma = 0.02, arrives_within = '12h' }";
    let messages = replayed(plant, "M,LAB", 40, |hour| format!("9.4,{}", if hour == 12 { "9" } else { "" }));
    let value = |hour: usize| &of_type(&messages, "result")[hour - 1]["values"]["x"];
    assert_near(&value(23)["value"], 9.4, 1e-9);
    assert_near(&value(24)["value"], 9.0, 0.01);
    assert!(value(23)["sigma"].as_f64() > Some(0.49) && value(24)["sigma"].as_f64() < Some(0.1));
    assert_near(&finals(&messages, "8h")[1]["values"]["x"]["value"], 9.0, 0.01);
}

#[test]
fn a_variable_that_only_the_laboratory_reads_is_known_with_the_doubt_of_its_age() {
    let plant = "variables = { x.drift = 0.1, y = {} }\nsensors.M = { measures = 'y', sigma = 1 }
        sensors.LAB = { measures = 'x', sigma = 0.3, arrives_within = '16h' }";
    let messages = replayed(plant, "M,LAB", 30, |hour| format!("1,{}", if hour == 4 { "9" } else { "" }));
    let value = &of_type(&messages, "result")[19]["values"]["x"];
    assert_near(&value["value"], 9.0, 1e-9);
    assert_near(&value["sigma"], 0.5, 1e-9);
}

#[test]
fn power_becomes_energy_and_a_meters_error_cancels_in_a_kpi() {
    let plant = "streams = { a = { to = 'n', unit = 't/h' }, b = { from = 'n', unit = 't/h' } }
        variables = { heat.unit = 'MW', rise = {} }\nequations.duty = 'heat = a * rise'
        sensors = { F = { measures = 'a', sigma = 1e-4, accuracy = 1 }, T = { measures = 'rise', sigma = 1e-6, accuracy = 0.01 } }
        totals = { every = '1d', integrate = ['heat'], mean = ['rise'], kpis.per_tonne = 'heat / b' }";
    let messages = replayed(plant, "F,T", 24, |_| "10,2".into());
    let day = finals(&messages, "1d")[0];
    assert_eq!((&day["revision"], &day["values"]["heat"]["unit"]), (&json!(0), &json!("MWh")));
    assert_near(&day["values"]["heat"]["value"], 480.0, 1e-6);
    assert_near(&day["values"]["heat"]["sigma"], 24.0 * 2f64.hypot(0.1), 1e-3);
    assert_near(&day["values"]["rise"]["measured"], 2.0, 1e-9);
    assert_near(&day["kpis"]["per_tonne"]["sigma"], 0.01, 1e-5);

    let folder = Folder::new();
    let plant = format!("name = 'p'\nperiod = '1h'\n{}", plant.replace("rise = {}", "rise.guess = 2"));
    let checked: Value =
        serde_json::from_str(&run(&["check", &folder.write("p.toml", plant), "--format", "json"])).unwrap();
    assert_near(&checked["kpis"]["per_tonne"]["shares"]["T"], 1.0, 1e-6);
    assert_near(&checked["variables"]["b"]["shares"]["F"], 1.0, 1e-6);
}

const MAIN: &str = "streams.pumped = { to = 'tower', unit = 'm3/h' }\nstreams.main = { from = 'tower', to = 'far', unit = 'm3/h' }
    streams.sold = { from = 'far', unit = 'm3/h' }\nvariables.level = {}\ntotals.every = '10d'
    nodes = { tower = { holds = '200 * level', per = '1h' }, far.leaks = true }
    [sensors]
    P = { measures = 'pumped', sigma = 1, accuracy = 0.3 }\nM = { measures = 'main', sigma = 1 }
    S = { measures = 'sold', sigma = 1 }\nL = { measures = 'level', sigma = 0.01 }";

/// So much more passes the main than is sold, for 120 hours. The tower gains 2 m3 in each.
fn with_difference(difference: f64) -> Vec<Value> {
    replayed(MAIN, "P,M,S,L", 528, |hour| {
        let wobble = |phase: f64| (phase * (hour * hour) as f64).sin();
        let main = 100.0 + if (320..440).contains(&hour) { difference } else { 0.0 };
        format!(
            "{},{},{},{}",
            main + 2.2 + wobble(1.0),
            main + wobble(2.3),
            100.0 + wobble(3.7),
            0.01 * hour as f64
        )
    })
}

#[test]
fn a_loss_is_booked_from_its_onset_and_every_node_closes() {
    // The smaller one shows in no single tick.
    for lost in [25.0, 3.0] {
        let messages = with_difference(lost);
        let (alarms, sheet) = (of_type(&messages, "alarm"), finals(&messages, "10d")[2]);
        let last = alarms[alarms.len() - 1];
        assert!(alarms.iter().all(|alarm| alarm["id"] == last["id"]), "{alarms:?}");
        assert_eq!(
            json!([last["kind"], last["state"], last["nodes"]]),
            json!(["imbalance", "cleared", ["far"]])
        );
        assert_near(&last["accumulated"], 120.0 * lost, 24.0 * lost);
        assert_near(&sheet["nodes"]["far"]["loss"]["value"], 120.0 * lost, 12.0 * lost);
        let total = |name: &str| sheet["values"][name]["value"].as_f64().unwrap();
        assert_near(&sheet["nodes"]["far"]["loss"]["value"], total("main") - total("sold"), 1e-6);
        assert_near(&sheet["nodes"]["tower"]["stock"]["value"], total("pumped") - total("main"), 1e-6);
        assert_near(&sheet["nodes"]["tower"]["stock"]["value"], 480.0, 5.0);
    }
}

#[test]
fn a_flow_from_nowhere_is_a_meters_fault() {
    assert_eq!(of_type(&with_difference(-25.0), "alarm")[0]["kind"], "bias");
}

#[test]
fn a_prediction_is_not_covered() {
    let plant = "streams.a = { to = 'n', drift = 1 }\nstreams.b = { from = 'n' }\nsensors.F = { measures = 'a', sigma = 1 }
        totals = { every = '8h', per = '1h' }";
    let messages =
        replayed(plant, "F", 9, |hour| if (3..9).contains(&hour) { "".into() } else { "5".into() });
    let total = &finals(&messages, "8h")[0]["values"]["b"];
    assert_near(&total["covered"], 0.25, 1e-9);
    assert_near(&total["value"], 40.0, 1e-9);
}

#[test]
fn a_trend_is_followed_with_no_lag_and_keeps_its_rate_through_a_reset() {
    let plant = "signals.CLEANED = {}\nsensors.M = { measures = 'x', sigma = 0.1 }
        variables.x = { drift = { sigma = 0.01, per = '1d' }, trend = true, reset_when = 'CLEANED' }";
    let truth = |hour: i64| (hour % 100) as f64 / 12.0;
    let messages =
        replayed(plant, "M,CLEANED", 110, |hour| format!("{},{}", truth(hour), u8::from(hour == 100)));
    for hour in [99, 104] {
        let value = &of_type(&messages, "result")[hour - 1]["values"];
        assert_near(&value["x"]["value"], truth(hour as i64), 1e-6);
        assert_near(&value["x"]["rate"], 2.0, 1e-6);
        assert_eq!(value.as_object().unwrap().len(), 1);
    }
}

#[test]
fn meters_part_a_network_into_districts() {
    let folder = Folder::new();
    let network = "[JUNCTIONS]\nA 0 1 day\nB 0 2 day\nC 0 4 day\nD 0 0\n[RESERVOIRS]\nR 9\n[PATTERNS]\nday 1 3\n\
        [PIPES]\nRA R A 1 1 1\nAB A B 1 1 1\nBC B C 1 1 1\nCD C D 1 1 1\nDC D C 1 1 1\n";
    let text = run(&["import", &folder.write("town.inp", network), "--sensors", "RA,BC,CD", "--districts"]);
    for expected in [
        "demand_of_district_A = 6.0 * pattern",
        "demand_of_district_C = 8.0 * pattern",
        "pipe_CD is left out",
    ] {
        assert!(text.contains(expected), "{expected} is not in {text}");
    }
    let checked: Value =
        serde_json::from_str(&run(&["check", &folder.write("p.toml", &text), "--format", "json"])).unwrap();
    assert_eq!(json!([checked["warnings"], checked["sensors"]["pipe_BC"]["checked"]]), json!([[], true]));
    assert_eq!(text.matches("leaks = true").count(), 2);
}

#[test]
fn a_lagged_stream_carries_the_grade_of_its_own_tick() {
    let plant = "components.Cu.unit = '%'\ntotals.every = '8h'\nstreams.ore = { unit = 't/h', lag = 2 }
        sensors = { W = { measures = 'ore', sigma = 0.1 }, A = { measures = 'ore_Cu', sigma = 0.01 } }";
    let messages = replayed(plant, "W,A", 17, |hour| if hour % 4 < 2 { "100,3" } else { "10,1" }.into());
    assert_near(&finals(&messages, "8h")[1]["values"]["ore_Cu"]["value"], 4.0 * (3.0 + 0.1), 1e-9);
}

#[test]
fn mistakes_in_the_new_keys_are_named() {
    let folder = Folder::new();
    for (from, to, cause) in [
        ("rich_Cu / feed_Cu", "rich_Cu / fed_Cu", "feed_Cu"),
        ("['8h', '1d']", "['8h', '8h']", "listed twice"),
        ("'4h' }", "'4h', hold = true }", "a sample takes no `hold`"),
        ("measures = 'feed_Cu'", "measures = 'feed_Cu * feed'", "must measure one variable"),
        ("totals = {", "totals = { mean = ['feed'],", "already among the totals"),
        ("to = 'cell',", "to = 'cell', trend = true,", "needs a `drift`"),
    ] {
        let plant = folder.write("p.toml", format!("name = 'p'\nperiod = '1h'\n{}", CELL.replace(from, to)));
        let complaint = refused(&["check", &plant]);
        assert!(complaint.contains(cause), "{complaint}");
    }
}
