mod untidy;

use super::*;
use crate::engine::load_text;
use crate::ingest::{Assembler, Readings};
use crate::simulate::{Noise, Simulator};

const DEFAULTS: Choices = Choices {
    method: Method::Reml,
    points: Points::Several,
    covariance: Covariance::Diagonal,
    accept_offsets: false,
};
const SIGMAS: [f64; 8] = [1.0, 0.6, 1.5, 0.8, 0.5, 1.2, 0.7, 0.9];

/// Eight streams and four nodes, with every sigma guessed as 2.
fn network() -> String {
    let ends = [
        "to = 'A'",
        "from = 'A', to = 'B'",
        "from = 'B', to = 'C'",
        "from = 'C', to = 'D'",
        "from = 'D'",
        "from = 'C', to = 'A'",
        "from = 'B'",
        "from = 'D', to = 'B'",
    ];
    let lines = ends.iter().enumerate().map(|(k, ends)| {
        format!(
            "streams.q{k} = {{ {ends} }}\nsensors.F{k} = {{ measures = 'q{k}', sigma = 2 }} # meter {k}\n"
        )
    });
    format!("name = 'p'\nperiod = '1s'\n{}", lines.collect::<String>())
}

fn calibrate(text: &str, rows: impl Iterator<Item = Vec<f64>>, choices: Choices) -> Calibration {
    let model = &load_text("p.toml", text).unwrap().model;
    let (mut record, mut assembler) = (Record::new(model).unwrap(), Assembler::new(model));
    let mut add = |time, readings: Readings| {
        record.add_tick(time, readings);
        Ok(())
    };
    for (row, tick) in rows.zip(0..) {
        assembler.row(tick * model.timing.period, &(0..).zip(row).collect::<Vec<_>>(), &mut add).unwrap();
    }
    assembler.finish(add).unwrap();
    record.apply_delays();
    Calibration::new(record, &Source::new("p.toml", text), choices, &|| {}).unwrap()
}

/// 4,000 rows, with a spike in every 500th.
fn plateaus_of(length: usize) -> impl Iterator<Item = Vec<f64>> {
    let (mut noise, mut flows) = (Noise::new(length as u64), [0.0; 8]);
    (0..4000).map(move |row| {
        if row % length == 0 {
            let [out, back, side, recycle] = [0; 4].map(|_| 50.0 + 8.0 * noise.draw());
            flows = [
                out + side,
                out + side + back,
                out + back + recycle,
                out + recycle,
                out,
                back,
                side,
                recycle,
            ];
        }
        (0..8)
            .map(|k| flows[k] + SIGMAS[k] * noise.draw() + if row % 500 == k { 300.0 } else { 0.0 })
            .collect()
    })
}

#[test]
fn plateaus_give_every_sigma_within_six_percent() {
    for (method, covariance) in [
        (Method::Reml, Covariance::Diagonal),
        (Method::Maquin, Covariance::Diagonal),
        (Method::Maquin, Covariance::Full),
    ] {
        let found = calibrate(&network(), plateaus_of(25), Choices { method, covariance, ..DEFAULTS });
        assert!(
            (150..175).contains(&found.plateaus) && found.correlations.iter().all(|pair| pair.r.abs() < 0.07),
            "{}",
            found.plateaus
        );
        for ((tag, learnt), truth) in found.sensors.iter().zip(SIGMAS) {
            assert!((learnt.sigma / truth - 1.0).abs() < 0.06, "{tag}: {}", learnt.sigma)
        }
        load_text("p.toml", &found.rewrite(&network()).unwrap()).unwrap();
    }
}

#[test]
fn with_no_steady_state_every_sigma_is_within_three_standard_errors() {
    let found = calibrate(&network(), plateaus_of(1), DEFAULTS);
    assert!(found.plateaus == 0 && found.inseparable.is_empty() && found.imbalances.is_empty());
    for ((tag, learnt), truth) in found.sensors.iter().zip(SIGMAS) {
        assert!(
            (learnt.sigma - truth).abs() < 3.0 * learnt.standard_error.unwrap()
                && learnt.standard_error < Some(0.1),
            "{tag}: {}",
            learnt.sigma
        );
    }
    assert_eq!(found.rewrite(&network()).unwrap().matches("# meter").count(), 8);
}

#[test]
fn meters_in_series_keep_their_proportions_and_show_their_offset() {
    let text = "name = 'p'\nperiod = '1s'\nstreams = { a = { to = 'N' }, b = { from = 'N' } }\n[sensors]
        A = { measures = 'a', sigma = 3 } # inlet\nB = { measures = 'b', sigma = 4 }\n";
    let mut noise = Noise::new(1);
    let rows = (0..3000)
        .map(|_| 100.0 + 30.0 * noise.draw())
        .collect::<Vec<_>>()
        .into_iter()
        .map(|flow| vec![flow + 0.6 + 0.8 * noise.draw(), flow]);
    let found = calibrate(text, rows, DEFAULTS);
    assert_eq!(found.inseparable, [["A", "B"]]);
    assert!(
        (found.sensors[0].1.sigma - 0.48).abs() < 0.03
            && (found.sensors[1].1.sigma / found.sensors[0].1.sigma - 4.0 / 3.0).abs() < 1e-9
    );
    assert!((found.imbalances[0].1.size - 0.6).abs() < 0.05);
    let written = found.rewrite(text).unwrap();
    assert!(
        written.contains(" } # inlet\n")
            && load_text("p.toml", &written).unwrap().model.sensors[0].learnt.as_ref().unwrap().offset > 0.3,
        "{written}"
    );
}

#[test]
fn dynamic_and_nonlinear_plants_learn_their_percentages_and_drifts() {
    let truth = include_str!("../../../config/sewer.toml");
    let nonlinear = "name = 'p'\nperiod = '1s'\nvariables = { q = { guess = 20 }, dp = { guess = 40 } }\nequations.e = 'dp = q^2 / 10'\n[sensors]
        Q = { measures = 'q', sigma = { percent = 2, floor = 0.01 } }\nR = { measures = 'q', sigma = 0.5 }\nP = { measures = 'dp', sigma = 2 }";
    for text in [truth, nonlinear] {
        let mut simulator = Simulator::new(load_text("p.toml", text).unwrap(), 5, Vec::new()).unwrap();
        let rows = (0..2000).map(|_| simulator.step().unwrap().readings.clone());
        let guessed = text
            .replace("drift = 1", "drift = 4")
            .replace("sigma = 6", "sigma = 2")
            .replace("percent = 2", "percent = 5");
        let found = calibrate(&guessed, rows, DEFAULTS);
        let near = |learnt: &Learnt, truth: f64, shown: f64| {
            (shown / truth - 1.0).abs() < 4.0 * learnt.standard_error.unwrap() / learnt.sigma
        };
        match &found.drifts[..] {
            [(_, drift)] => assert!(
                near(drift, 1.0, drift.sigma) && near(&found.sensors[1].1, 6.0, found.sensors[1].1.sigma),
                "{}",
                drift.sigma
            ),
            _ => assert!(near(&found.sensors[0].1, 2.0, found.sensors[0].1.percent.unwrap())),
        }
    }
}

#[test]
fn a_leak_from_a_tank_has_its_true_size() {
    let text =
        "name = 'p'\nperiod = '1min'\nstreams = { a.to = 'tank', b.from = 'tank' }\nvariables.level = {}
        nodes.tank = { holds = '20 * level', per = '1h' }\n[sensors]\nA = { measures = 'a', sigma = 1 }
        B = { measures = 'b', sigma = 1 }\nL = { measures = 'level', sigma = 0.02 }\n";
    let (mut noise, mut level) = (Noise::new(1), 3.0);
    let rows = (0..3000).map(|_| {
        let (inflow, outflow, leak) = (50.0 + 2.0 * noise.draw(), 48.0 + 2.0 * noise.draw(), 2.0);
        level += (inflow - outflow - leak) / 1200.0;
        vec![inflow + noise.draw(), outflow + noise.draw(), level + 0.02 * noise.draw()]
    });
    let found = calibrate(text, rows, DEFAULTS);
    let standing::Imbalance { size, standard_error } = found.imbalances[0].1;
    assert!((size - 2.0).abs() < 0.1 && (0.02..0.04).contains(&standard_error), "{size} ± {standard_error}");
}
