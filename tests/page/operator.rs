//! What a report tells an operator or a technician must be true.

use crate::PLANT;
use crate::common::browser::Browser;
use crate::common::{Folder, run};
use crate::reports::report;
use std::f64::consts::TAU;

/// Three meters on one flow.
const TRIO: &str = "name = 'p'\nperiod = '1min'\nvariables.q = { unit = 't/h' }\n[sensors]
    F1 = { measures = 'q', sigma = 1 }\nF2 = { measures = 'q', sigma = 1 }\nF3 = { measures = 'q', sigma = 1 }\n";

/// A table for `TRIO`, with noise. `readings` gives each tick's readings without it.
fn table(folder: &Folder, name: &str, ticks: u32, readings: impl Fn(u32) -> [f64; 3]) -> String {
    let noise = run(&["simulate", &folder.write("noise.toml", TRIO), "--ticks", &ticks.to_string()]);
    let row = |(tick, line): (u32, &str)| {
        let cells: Vec<&str> = line.split(',').collect();
        let simulated = [1, 2, 3].map(|column| cells[column].parse::<f64>().unwrap());
        let mean = simulated.iter().sum::<f64>() / 3.0;
        let [a, b, c] = [0, 1, 2].map(|meter| readings(tick)[meter] + simulated[meter] - mean);
        format!("{},{a},{b},{c}\n", cells[0])
    };
    folder.write(
        name,
        "time,F1,F2,F3\n".to_owned() + &(0..).zip(noise.lines().skip(1)).map(row).collect::<String>(),
    )
}

fn open(folder: &Folder, plant: &str, data: &str) -> Browser {
    let html = folder.write("report.html", run(&["replay", plant, data, "--format", "html"]));
    Browser::open(&format!("file://{html}"))
}

#[test]
#[ignore = "needs chromium"]
fn a_node_that_gains_has_an_unmetered_inflow() {
    let folder = Folder::new();
    let browser = Browser::open(&report(&folder, &folder.write("p.toml", PLANT), &["--fault", "C=9@900"]));
    let causes = browser.text("#causes");
    assert!(causes.contains("an unmetered inflow at M") && !causes.contains("leak"), "{causes}");
}

#[test]
#[ignore = "needs chromium"]
fn a_link_leads_to_the_same_sensor_after_one_is_added_above_it() {
    let folder = Folder::new();
    let browser = Browser::open(&report(&folder, &folder.write("p.toml", TRIO), &[]));
    browser.click("#sensors tr[data-key=F2] a");
    browser.wait_for_text("#against h2", "F2 against");
    let link = browser.value("location.hash");
    let edited = folder.write("q.toml", TRIO.replace("F1 =", "F0 = { measures = 'q', sigma = 1 }\nF1 ="));
    browser.go_to(&(report(&folder, &edited, &[]) + link.as_str().unwrap()));
    browser.wait_for_text("#sensors", "F0");
    assert!(browser.text("#against h2").starts_with("F2 against"));
}

#[test]
#[ignore = "needs chromium"]
fn the_technician_is_sent_to_a_faulty_meter_of_a_plant_at_rest_but_not_to_a_mended_one() {
    let folder = Folder::new();
    let plant = folder.write("p.toml", TRIO);
    for (flow_at_the_end, verdict) in [(0.0, "Yes"), (100.0, "Not now")] {
        let data = table(&folder, "data.csv", 1500, |tick| match tick {
            ..100 => [100.0; 3],
            100..500 => [100.0, 100.0, 112.0],
            _ => [flow_at_the_end; 3],
        });
        let browser = open(&folder, &plant, &data);
        assert_eq!(browser.text("#technician tbody tr:first-child td:first-child"), "F3");
        let row = browser.row("#technician", "F3");
        assert!(row[3].starts_with(verdict), "{row:?}");
        assert!(browser.text("#technician thead").contains("mean bias"));
    }
}

#[test]
#[ignore = "needs chromium"]
fn a_calibrated_plant_tells_of_changes_and_of_the_sensors_that_left_their_range() {
    let folder = Folder::new();
    let usual = |tick: u32| [100.0 + 10.0 * (TAU * f64::from(tick) / 200.0).sin(); 3];
    let (plant, calibrated) =
        (folder.write("p.toml", TRIO), folder.path("learnt.toml").display().to_string());
    run(&[
        "calibrate",
        &plant,
        &table(&folder, "healthy.csv", 3000, usual),
        "--write",
        &calibrated,
        "--force",
    ]);
    let data = table(&folder, "high.csv", 400, |tick| if tick < 200 { usual(tick) } else { [300.0; 3] });
    let browser = open(&folder, &calibrated, &data);
    assert!(browser.text("#technician thead").contains("change since calibration"));
    assert!(browser.text("#causes h2").starts_with("Furthest outside the calibrated range"));
    let first = browser.text("#causes tbody tr:first-child");
    assert!(browser.text("#standing").contains(&format!("most of all at {first}")));
    assert!(browser.text("#against h2").starts_with(&first));
    assert!(!browser.text("#remedies").contains("wrong unit"));
}

#[test]
#[ignore = "needs chromium"]
fn every_column_of_a_printed_sheet_is_whole() {
    for lines in [18, 42, 100] {
        let stream = |number: usize| {
            let from = if number == 0 { String::new() } else { format!("from = 'n{number}', ") };
            let to = if number + 1 == lines { String::new() } else { format!("to = 'n{}', ", number + 1) };
            // Three good meters make most of each figure, and so are named on every line.
            let sigma = if number < 3 { 0.1 } else { 1.0 };
            format!("streams.transfer_line_{number} = {{ {from}{to}unit = 't/h' }}\n")
                + &format!(
                    "sensors.PLANT-AREA-FIT-{number} = {{ measures = 'transfer_line_{number}', sigma = {sigma} }}\n"
                )
        };
        let streams: String = (0..lines).map(stream).collect();
        let folder = Folder::new();
        let plant =
            folder.write("p.toml", format!("name = 'p'\nperiod = '1h'\ntotals.every = '1d'\n{streams}"));
        let browser = Browser::open(&report(&folder, &plant, &["--ticks", "60"]));
        browser.lay_out_for_print();
        assert!(browser.row("#sheet", "transfer_line_0").last().unwrap().starts_with("PLANT-AREA-FIT-"));
        let is_whole = "[...document.querySelectorAll('#sheet td')].every((cell) => cell.clientWidth > 0 &&
            cell.scrollWidth <= cell.clientWidth && cell.getBoundingClientRect().right <= innerWidth)";
        assert_eq!(browser.value(is_whole), true, "{lines} lines");
    }
}
