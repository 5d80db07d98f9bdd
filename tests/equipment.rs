//! Templates, includes and spreadsheets of equipment.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, refused, replay, run};
use reconcild::Plant;
use std::time::{Duration, UNIX_EPOCH};

const LINE: &str = r#"[templates.line]
parameters = { loop = 0, inlet_sigma = 2 }
streams."{id}_in" = { to = "{id}" }
streams."{id}_out" = { from = "{id}" }
sensors."FT-{loop}1" = { measures = "{id}_in", sigma = "{inlet_sigma}" }
sensors."FT-{loop}2" = { measures = "{id}_out", sigma = 1 }
"#;
const HEAD: &str = "name = 'site'\nperiod = '1h'\n";

#[test]
fn exchangers_from_a_spreadsheet_give_the_results_of_their_flat_twin_and_can_be_calibrated() {
    let (folder, mut rows, mut flat) =
        (Folder::new(), "\u{feff}ID;Template;cp_hot\r\n".to_string(), HEAD.to_string());
    for number in 1..=30 {
        let (id, cp) = (format!("E{number}"), 4.0 + f64::from(number) / 100.0);
        rows += &format!("{id};exchanger;{}\r\n", cp.to_string().replace('.', ","));
        let meters = [
            ("hot", "FH", 5),
            ("hot_in", "THI", 90),
            ("hot_out", "THO", 60),
            ("cold", "FC", 7),
            ("cold_in", "TCI", 20),
            ("cold_out", "TCO", 40),
        ];
        for (name, tag, guess) in meters {
            let sigma = if tag.starts_with('F') { 0.1 } else { 0.2 };
            flat += &format!(
                "variables.{id}_{name}.guess = {guess}\nsensors.{id}-{tag} = {{ measures = '{id}_{name}', sigma = {sigma} }}\n"
            );
        }
        flat += &format!(
            "variables.{id}_duty.guess = 600\nvariables.{id}_ua = {{ guess = 14, drift = 0.002 }}
            equations.{id}a = '{id}_duty = {id}_hot * {cp} * ({id}_hot_in - {id}_hot_out)'
            equations.{id}b = '{id}_duty = {id}_cold * 4.18 * ({id}_cold_out - {id}_cold_in)'
            equations.{id}c = '{id}_duty = {id}_ua * lmtd({id}_hot_in - {id}_cold_out, {id}_hot_out - {id}_cold_in)'\n"
        );
    }
    folder.write("coolers.csv", rows + ";;\r\n");
    let plant = folder.write("site.toml", format!("{HEAD}equipment_from = 'coolers.csv' # thirty\n"));
    let data = folder.write("data.csv", run(&["simulate", &plant, "--ticks", "12"]));
    let [ours, theirs] =
        [&plant, &folder.write("flat.toml", flat)].map(|plant| replay(plant, &data).pop().unwrap());
    assert_eq!(theirs["values"].as_object().unwrap().len(), 240);
    for (name, expected) in theirs["values"].as_object().unwrap() {
        for key in ["value", "sigma"] {
            assert!(
                (ours["values"][name][key].as_f64().unwrap() / expected[key].as_f64().unwrap() - 1.0).abs()
                    < 1e-5,
                "{name}"
            );
        }
    }

    let noisier = folder
        .write("truth.toml", format!("{HEAD}equipment_from = 'coolers.csv'\nsensors.E7-FH.sigma = 0.4"));
    let data = folder.write("data.csv", run(&["simulate", &noisier, "--ticks", "150"]));
    run(&["calibrate", &plant, &data, "--write", &plant]);
    let flat: toml::Table = run(&["check", &plant, "--expanded"]).parse().unwrap();
    let [noisy, sound] = ["E7-FH", "E8-FH"].map(|tag| flat["sensors"][tag]["sigma"].as_float().unwrap());
    // An exchanger has one check, so its six sigmas rise together: by 2.5 times, for the variance of that check.
    assert!((0.2..0.3).contains(&noisy) && (0.07..0.14).contains(&sound), "{noisy} and {sound}");

    folder.write("line.toml", LINE);
    let text =
        format!("{HEAD}include = ['line.toml'] # one\n[equipment]\nA = {{ template = 'line', loop = 1 }}\n");
    let (plant, truth) = (
        folder.write("lines.toml", &text),
        folder.write("truth.toml", text + "[sensors]\nFT-11.sigma = 6\nFT-12.sigma = 3"),
    );
    let data = folder.write("data.csv", run(&["simulate", &truth, "--ticks", "2000"]));
    for _ in 0..2 {
        run(&["calibrate", &plant, &data, "--write", &plant]);
    }
    let (saved, flat) = (std::fs::read_to_string(&plant).unwrap(), run(&["check", &plant, "--expanded"]));
    let sigma = flat.parse::<toml::Table>().unwrap()["sensors"]["FT-11"]["sigma"].as_float().unwrap();
    assert!((sigma - 6.0).abs() < 0.5 && saved.contains("# one") && !saved.contains("measures"), "{saved}");
}

#[test]
fn a_mistake_names_its_line_and_its_equipment() {
    let folder = Folder::new();
    folder.write("line.toml", LINE);
    folder.write("loop.toml", "include = 'site.toml'");
    folder.write("list.csv", "id,template,loop\r\nA,line,1\r\n\r\nA,line,2\r\n");
    let bomb: String = (1..40).map(|level| format!("p{level} = '{{p{0}}}{{p{0}}}', ", level - 1)).collect();
    let line = |equipment: &str| format!("include = ['line.toml']\n[equipment]\n{equipment}");
    for (text, complaint) in [
        (line("A = { template = 'line', inlet_sigma = -1 }"), "line.toml:5, for equipment `A`: "),
        (
            line("A = { template = 'line', lop = 1 }"),
            "site.toml:5:26: for equipment `A`: unknown parameter `lop`",
        ),
        (line("A.template = 'lines'"), "did you mean `line`?"),
        (
            line("A.template = 'line'\nB.template = 'line'"),
            "for equipment `B`: `sensors.FT-01.measures` differs from what",
        ),
        ("include = 'loop.toml'".into(), "loop.toml:1:1: the includes form a circle"),
        ("include = 'gone.toml'".into(), "gone.toml: cannot read the file"),
        ("equipment_from = 'list.csv'".into(), "list.csv:4:1: the id `A` stands twice"),
        (
            "equipment.A.template = 't'\ntemplates.t.variables.'{name}' = {}".into(),
            "unknown parameter `name`",
        ),
        (
            format!(
                "equipment.A.template = 't'\ntemplates.t.parameters = {{ p0 = 'many words', {bomb}z = 0 }}"
            ),
            "over 64 MB",
        ),
        (
            "streams.q = { to = 'n', unit = 't/h' }\nequipment.A = { template = 'orifice', flow = 'q' }"
                .into(),
            "takes `q` in kg/s",
        ),
    ] {
        let error = refused(&["check", &folder.write("site.toml", format!("{HEAD}{text}"))]);
        assert!(error.contains(complaint), "{text}\n{error}");
    }
}

/// The readings agree with a calculation by hand, so each result must be that calculation's.
#[test]
fn each_built_in_template_agrees_with_a_worked_example() {
    type Figures<'a> = &'a [(&'a str, f64)];
    let examples: [(&str, Figures, Figures); 7] = [
        // The ends differ by 50 and 40 K, so their logarithmic mean is 10 / ln 1.25 = 44.814 K.
        (
            "'exchanger'",
            &[("FH", 5.0), ("THI", 90.0), ("THO", 60.0), ("FC", 7.5), ("TCI", 20.0), ("TCO", 40.0)],
            &[("duty", 627.0), ("ua", 13.991)],
        ),
        // At 80 m3/h the curve gives 43.6 m, which is 4.2757 bar and 9.5016 kW of water power.
        (
            "'pump'",
            &[("F", 80.0), ("PS", 1.0), ("PD", 5.2757), ("W", 12.0)],
            &[("head", 43.6), ("efficiency", 0.7918)],
        ),
        // 0.6 × 0.0019635 m² × √(2 × 1000 × 20,000 / 0.9375).
        ("'orifice'", &[("DP", 20.0)], &[("flow", 7.6953)]),
        // It rises by 0.1 m in the hour. That is 10 m3 at 35 °C, and 9.8 m3 at 15 °C.
        ("'tank', outlet_tag = ''", &[("FI", 50.0), ("L", 5.0), ("T", 35.0)], &[("outlet", 40.2)]),
        (
            "'mixing_box', outdoor_flow_tag = ''",
            &[("FS", 10.0), ("TO", 2.0), ("TR", 22.0), ("TM", 16.0)],
            &[("outdoor_flow", 3.0)],
        ),
        // At 40 bar, steam at 400 °C has 3214.4 kJ/kg, boiling water 1087.4, and water at 105 °C 443.1.
        (
            "'boiler'",
            &[("FW", 10.0), ("FS", 9.8), ("FF", 0.66), ("P", 40.0), ("TW", 105.0), ("TS", 400.0)],
            &[("duty", 27287.6), ("efficiency", 0.8797)],
        ),
        // At 10 bar, that steam's entropy gives 2864.7 kJ/kg, and 250 °C gives 2943.2.
        (
            "'turbine_stage', power_tag = ''",
            &[("F", 10.0), ("PI", 40.0), ("TI", 400.0), ("PO", 10.0), ("TO", 250.0)],
            &[("power", 2712.0), ("efficiency", 0.7755)],
        ),
    ];
    for (template, readings, results) in examples {
        let mut plant =
            Plant::from_toml(&format!("{HEAD}equipment.U-1 = {{ template = {template} }}")).unwrap();
        assert_eq!(plant.warnings(), [""; 0]);
        let mut feed = |hour: u64| {
            let risen = |tag: &str| if tag == "L" { 0.1 * hour as f64 } else { 0.0 };
            let readings = readings.iter().map(|(tag, value)| (format!("U-1-{tag}"), value + risen(tag)));
            plant.feed(UNIX_EPOCH + Duration::from_secs(3600 * hour), readings).unwrap()
        };
        let [_, tick] = [feed(1), feed(2)];
        for (name, expected) in results {
            let found = tick
                .variable(&format!("U-1_{name}"))
                .and_then(|variable| variable.estimate)
                .map(|estimate| estimate.value);
            assert!(
                found.is_some_and(|found| (found / expected - 1.0).abs() < 2e-3),
                "{template}: {name} is {found:?}"
            );
        }
    }
}

/// One of three meters on a pipe has been replaced by one that is noisier, and reads higher.
#[test]
fn one_sensor_is_calibrated_against_the_others_as_they_were_learnt() {
    let folder = Folder::new();
    let pipe = |third: &str| {
        format!(
            "{HEAD}variables.q.guess = 100\n[sensors]\nA = {{ measures = 'q', sigma = 1 }}\nB = {{ measures = 'q', sigma = 1 }}\n\
             C = {{ {third} }}\n"
        )
    };
    let record = |third: &str, seed: &str| {
        let truth = folder.write("truth.toml", pipe(third).replacen("'q'", "'q + 1'", 1));
        folder.write("data.csv", run(&["simulate", &truth, "--ticks", "3000", "--seed", seed]))
    };
    let plant = folder.write("p.toml", pipe("measures = 'q', sigma = 1"));
    let read = || std::fs::read_to_string(&plant).unwrap().parse::<toml::Table>().unwrap();
    run(&["calibrate", &plant, &record("measures = 'q', sigma = 1", "1"), "--write", &plant]);
    let (mut before, replaced) = (read(), "measures = 'q + 2', sigma = 2");
    run(&["calibrate", &plant, &record(replaced, "2"), "--write", &plant, "--only", "C"]);

    let after = read();
    let sigma = after["sensors"]["C"]["sigma"].as_float().unwrap();
    let offset = sigma * after["alarms"]["learnt"]["C"]["offset"].as_float().unwrap();
    // The first calibration has put the flow a third above the truth.
    assert!((sigma - 2.0).abs() < 0.15 && (offset - 5.0 / 3.0).abs() < 0.15, "{sigma} and {offset}");
    before["sensors"]["C"] = after["sensors"]["C"].clone();
    before["alarms"]["learnt"]["C"] = after["alarms"]["learnt"]["C"].clone();
    assert_eq!(before, after);
    assert_eq!(common::of_type(&replay(&plant, &record(replaced, "3")), "alarm").first(), None);
}
