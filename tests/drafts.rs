//! `init` and `import`.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, of_type, refused, replay, run};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// A feed splits in three, two thermometers agree, and one column is worked out from two others.
fn export() -> Vec<(usize, [f64; 8])> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let row = |tick: usize| {
        let wave = |ticks: f64| (tick as f64 / ticks).sin();
        let (a, b, c, warm) = (
            50.0 + 9.0 * wave(31.0),
            30.0 + 6.0 * wave(47.0),
            18.0 + 7.0 * wave(19.0),
            20.0 + 4.0 * wave(60.0),
        );
        let all = [
            (a + b + c + 1.0, 0.8),
            (a, 0.5),
            (b / 3.6, 0.1),
            (c, 0.3),
            (warm, 0.1),
            (1.8 * warm + 32.0, 0.2),
        ];
        let read = all.map(|(value, sigma)| value + sigma * random.sample::<f64, _>(StandardNormal));
        (
            1_767_225_600 + 60 * tick,
            std::array::from_fn(|k| [&read[..], &[read[1] + read[3], (tick / 100 % 2) as f64]].concat()[k]),
        )
    };
    (0..600).map(row).collect()
}

const TITLES: [&str; 8] =
    ["Feed (m3/h)", "A (m3/h)", "B (L/s)", "C (m3/h)", "T-1 [°C]", "T-2 [°F]", "A and C (m3/h)", "Pump"];

#[test]
fn init_finds_units_sigmas_sums_and_copies_in_wide_and_long_tables() {
    let cells = |row: &[f64]| row.iter().map(|value| format!(";{value:.4}")).collect::<String>();
    let wide: String = export().iter().map(|(time, row)| format!("\n{time}{}", cells(row))).collect();
    let long = |(time, row): (usize, [f64; 8])| {
        TITLES.iter().zip(row).map(move |(tag, value)| format!("\n{time},{tag},{value:.4}"))
    };
    let folder = Folder::new();
    for table in [
        format!("time;{}{wide}", TITLES.join(";")),
        export().into_iter().flat_map(long).fold("time,tag,value".into(), |all, row| all + &row),
    ] {
        let data = folder.write("north.csv", table);
        let text = run(&["init", &data]);
        let file: toml::Table = text.parse().unwrap();
        assert_eq!(
            (file["period"].as_str(), file["variables"]["B"]["unit"].as_str()),
            (Some("1min"), Some("L/s")),
            "{text}"
        );
        assert!(file["signals"].get("Pump").is_some(), "{text}");
        assert!((file["sensors"]["Feed"]["sigma"].as_float().unwrap() - 0.8).abs() < 0.15, "{text}");
        let equations: Vec<&str> =
            file["equations"].as_table().unwrap().values().filter_map(|equation| equation.as_str()).collect();
        assert!(equations.contains(&"T_1 = 0.5555556 * T_2 - 17.77778") && equations.len() == 2, "{text}");
        assert!(
            equations.iter().any(|equation| equation.starts_with("Feed = ") && equation.contains("3.6 * B")),
            "{text}"
        );
        assert!(text.contains("\"A_and_C = A + C\" # unsure: it holds exactly"), "{text}");
        assert!(of_type(&replay(&folder.write("north.toml", &text), &data), "alarm").is_empty());
    }
}

const NETWORK: &str = "[TITLE]\nA pump, a tower and two districts\n[JUNCTIONS]\n J1 10\n J2 10 4 ;east\n J-3 10 0\n[RESERVOIRS]\n R 5\n\
    [TANKS]\n T 30 2 0 6 0 0 shape\n[PIPES]\n 1 J1 T 100 200 100\n 2 T J2 100 200 100 0 Open\n 3 J2 J-3 100 200 100 0 Closed\n\
    [PUMPS]\n P R J1 HEAD 1\n[VALVES]\n J2 J1 J-3 100 PRV 20\n[DEMANDS]\n J-3 2\n[CURVES]\n shape 0 0\n shape 6 216\n\
    [TIMES]\n Report Timestep 0:10\n[options]\n units lps\n[END]\n";

#[test]
fn an_imported_network_closes_its_balances() {
    let folder = Folder::new();
    let network = folder.write("town.inp", NETWORK);
    for (flags, delay) in [(&[][..], 1), (&["--mean-flows"], 0)] {
        let list = [
            "import",
            &network,
            "--sensors",
            "FT-1=P,demands",
            "--sensors",
            &folder.write("list", "T # the tower\n"),
        ];
        let plant = folder.write("town.toml", run(&[&list[..], flags].concat()));
        // Each L/s raises the tower's 36 m2 by a sixtieth of a metre in a tick.
        let pumped = |tick: usize| 6.0 + (tick % 5) as f64;
        let level =
            |tick: usize| 2.0 + (1..=tick).map(|earlier| (pumped(earlier - delay) - 6.0) / 60.0).sum::<f64>();
        let rows = (0..20).map(|tick| format!("\n{},{},4,2,{}", 600 * tick, pumped(tick), level(tick)));
        let messages = replay(
            &plant,
            &folder.write(
                "town.csv",
                rows.fold("time,FT-1,demand_J2,demand_J-3,level_T".into(), |all: String, row| all + &row),
            ),
        );
        let last = *of_type(&messages, "result").last().unwrap();
        assert!(last["test"]["dof"] == 1 && last["test"]["chi2"].as_f64().unwrap() < 1e-9, "{last}");
        assert!((last["values"]["valve_J2"]["value"].as_f64().unwrap() - 2.0).abs() < 1e-6, "{last}");
    }
}

#[test]
fn import_names_what_it_cannot_use() {
    let folder = Folder::new();
    let cases = [
        (NETWORK.replace("1 J1 T", "1 J1 X"), "pumps", "town.inp: line 12: there is no node \"X\""),
        (
            NETWORK.replace("lps", "buckets"),
            "pumps",
            "line 27: \"buckets\" is not one of EPANET's flow units",
        ),
        (NETWORK.into(), "J2", "`J2` could be `valve_J2` or `demand_J2`"),
        (NETWORK.into(), "pipe_9", "no link, demand or tank `pipe_9`"),
        ("time,F1\n".into(), "pumps", "give an EPANET input file"),
    ];
    for (text, sensors, cause) in cases {
        let complaint = refused(&["import", &folder.write("town.inp", text), "--sensors", sensors]);
        assert!(complaint.contains(cause), "{complaint}");
    }
    let taken = folder.write("mine.toml", "mine");
    assert!(
        refused(&["import", &folder.write("town.inp", NETWORK), "--write", &taken]).contains("already there")
    );
    assert_eq!(std::fs::read_to_string(taken).unwrap(), "mine");
}

#[test]
fn init_is_not_sure_of_a_sum_of_temperatures_or_of_one_that_chance_explains() {
    let (folder, mut random) = (Folder::new(), Xoshiro256PlusPlus::seed_from_u64(2));
    // Each column is a mixture of the same two waves.
    let mut draft = |titles: Vec<String>, mixtures: Vec<[f64; 3]>| {
        let mut text = format!("time,{}", titles.join(","));
        for tick in 0..600 {
            text += &format!("\n{}", 1_767_225_600 + 60 * tick);
            for [mean, a, b] in &mixtures {
                let value = mean + a * (f64::from(tick) / 31.0).sin() + b * (f64::from(tick) / 47.0).sin();
                text += &format!(",{:.3}", value + 0.3 * random.sample::<f64, _>(StandardNormal));
            }
        }
        let draft = run(&["init", &folder.write("d.csv", text)]);
        draft.lines().filter(|line| line.starts_with("sum_")).count()
    };
    let parts = vec![[80.0, 9.0, 6.0], [50.0, 9.0, 0.0], [30.0, 0.0, 6.0]];
    assert_eq!(draft(["FT-1", "FT-2", "FT-3"].map(String::from).into(), parts.clone()), 1);
    assert_eq!(draft(["TT-1", "TT-2", "TT-3"].map(String::from).into(), parts), 0);
    let spread = |column: u32, step: f64| 20.0 * (f64::from(column) * step).fract();
    let unrelated = (1..=30)
        .map(|column| [30.0 + 5.0 * spread(column, 0.618), spread(column, 0.414), spread(column, 0.732)]);
    assert_eq!(draft((1..=30).map(|column| format!("X{column}")).collect(), unrelated.collect()), 0);
}

#[test]
fn a_pump_that_a_tank_switches_within_most_ticks_raises_no_alarm() {
    let network = "[JUNCTIONS]\nJ1 10 0\nJ2 12 10\n[RESERVOIRS]\nR1 30\n[TANKS]\nT1 40 5 0 10 8 0\n[PIPES]
        P2 J1 T1 300 250 100\nP3 T1 J2 500 250 100\n[PUMPS]\nU1 R1 J1 POWER 15\n[OPTIONS]\nUnits LPS\n";
    let controls = "[CONTROLS]\nLINK U1 OPEN IF NODE T1 BELOW 4.8\nLINK U1 CLOSED IF NODE T1 ABOVE 5.2\n";
    let rules = "[RULES]\nRULE 1\nIF TANK T1 LEVEL < 4.8\nTHEN PUMP U1 STATUS IS OPEN
        RULE 2\nIF TANK T1 HEAD > 45.2\nTHEN PUMP U1 STATUS IS CLOSED\n";
    let (mut table, mut level, mut pumped) =
        ("time,pump_U1,pipe_P2,pipe_P3,demand_J2,level_T1".to_owned(), 5.0, 0.0);
    let area = std::f64::consts::PI * 16.0;
    for second in 0..400 * 3600 {
        let demand = 10.0 + 3.0 * (f64::from(second / 3600) * std::f64::consts::TAU / 24.0).sin();
        if second % 3600 == 0 {
            table += &format!("\n{second},{pumped},{pumped},{demand},{demand},{level}");
        }
        level += (pumped - demand) / 1000.0 / area;
        pumped = if level < 4.8 {
            30.0
        } else if level > 5.2 {
            0.0
        } else {
            pumped
        };
    }
    for switching in [controls, rules] {
        let folder = Folder::new();
        let plant = folder
            .write("p.toml", run(&["import", &folder.write("town.inp", format!("{network}{switching}"))]));
        let messages = replay(&plant, &folder.write("data.csv", &table));
        assert_eq!(of_type(&messages, "result").len(), 400);
        assert_eq!(of_type(&messages, "alarm").first(), None);
    }
}
