use crate::common::broker::wait_until;
use crate::common::browser::{Browser, DESK, PHONE};
use crate::common::{Folder, run};
use crate::{PLANT, assert_explains_the_fault, number_in, plot_in};

/// Flows in three units, a node that may leak, a stream with two meters, a KPI and a sample that comes late.
const WORKS: &str = "name = 'works'\nperiod = '10min'
    nodes = { far = { leaks = true } }\nvariables = { salt = { unit = '%', guess = 3 } }
    totals = { every = ['1d', '8h'], mean = ['salt'], kpis = { '=delivered' = '100 * town / supply' } }
    [streams]
    supply = { to = 'near', unit = 'm3/h', guess = 90000 }
    main = { from = 'near', to = 'far', unit = 'L/s', guess = 25000 }
    town = { from = 'far', unit = 'm3/h', guess = 45000 }
    farms = { from = 'far', unit = 'Ml/d', guess = 1080 }
    [sensors]
    S1 = { measures = 'supply', sigma = 300, accuracy = 400 }
    S2 = { measures = 'supply', sigma = 300, accuracy = 400 }
    M = { measures = 'main', sigma = 100, accuracy = 100 }
    T = { measures = 'town', sigma = 200, accuracy = 200 }
    F = { measures = 'farms', sigma = 5, accuracy = 5 }
    X = { measures = 'salt', sigma = 0.1, accuracy = 0.2 }
    LAB = { measures = 'salt', sigma = 0.01, arrives_within = '12h' }\n";

/// The address of the report of a simulated record.
pub fn report(folder: &Folder, plant: &str, simulation: &[&str]) -> String {
    let data = folder.write("data.csv", run(&[&["simulate", plant], simulation].concat()));
    let name = std::path::Path::new(plant).with_extension("html");
    let html = run(&["replay", plant, &data, "--format", "html"]);
    format!("file://{}", folder.write(name.file_name().unwrap().to_str().unwrap(), html))
}

fn open_report(plant: &str, simulation: &[&str]) -> (Browser, Folder) {
    let folder = Folder::new();
    let browser = Browser::open(&report(&folder, &folder.write("plant.toml", plant), simulation));
    (browser, folder)
}

/// Whether any table's cell, or the page itself, reaches beyond the window.
const IS_CUT_OFF: &str = "document.documentElement.scrollWidth > innerWidth ||
    [...document.querySelectorAll('.rows td')].some((cell) => cell.getBoundingClientRect().right > innerWidth - 12)";

#[test]
#[ignore = "needs chromium"]
fn a_report_explains_its_alarm_with_one_size_and_in_a_named_zone() {
    let (browser, _folder) = open_report(PLANT, &["--fault", "<i>A=9@900"]);
    assert_explains_the_fault(&browser);
    let standing = browser.text("#standing p");
    assert!(standing.contains("9:15:02 AM GMT+9") && !standing.contains("2026-"), "{standing}");
    let told = number_in(standing.split_once("reads").unwrap().1);
    assert_eq!(number_in(&browser.row("#causes", "<i>A")[2]), told);
    assert_eq!(number_in(&browser.row("#causes", "a leak at N")[2]), told);
    assert_eq!(browser.text("#picture .tag"), "⚠ <i>A\nB\nC");

    browser.type_into("#search", "i>a");
    browser.wait_for("document.querySelectorAll('#sensors tbody tr').length === 1");
    assert_eq!(browser.text("#sensors td:first-child"), "<i>A");
}

#[test]
#[ignore = "needs chromium"]
fn why_on_a_line_explains_that_line() {
    let (browser, _folder) = open_report(PLANT, &["--fault", "B=8@200", "--fault", "B=30@600"]);
    browser.click("#history .raised a");
    browser.wait_for_text("#explained-alarm", "raised:");
    let last_time = format!("{}.data[0].at(-1)", plot_in("#against"));
    let (raised_size, raised_time) = (number_in(&browser.row("#causes", "B")[2]), browser.value(&last_time));
    browser.click("#history .updated a");
    browser.wait_for_text("#explained-alarm", "updated:");
    assert!(raised_size < 11.0 && number_in(&browser.row("#causes", "B")[2]) > 20.0);
    assert!(browser.value(&last_time).as_f64().unwrap() > raised_time.as_f64().unwrap() + 350.0);
}

#[test]
#[ignore = "needs chromium"]
fn the_technician_is_sent_to_the_faulty_meter_and_not_to_a_passing_candidate() {
    let meters: String =
        (1..=3).map(|number| format!("F{number} = {{ measures = 'q', sigma = 1 }}\n")).collect();
    // While the third meter is away, either of the other two could be at fault.
    let plant = format!(
        "name = 'p'\nperiod = '1s'\nvariables = {{ q = {{ unit = 't/h' }}, r = {{}} }}\n[sensors]\n{meters}"
    );
    let folder = Folder::new();
    let plant = folder.write("p.toml", plant + "R = { measures = 'r', sigma = 1 }");
    let simulated = run(&["simulate", &plant, "--fault", "F1=8@0"]);
    let without_third = |(tick, line): (usize, &str)| {
        let mut cells: Vec<&str> = line.split(',').collect();
        if (1..15).contains(&tick) {
            cells[3] = "";
        }
        cells.join(",") + "\n"
    };
    let data = folder.write("d.csv", simulated.lines().enumerate().map(without_third).collect::<String>());
    let html = folder.write("p.html", run(&["replay", &plant, &data, "--format", "html"]));
    let browser = Browser::open(&format!("file://{html}"));
    assert!(browser.text("#history").contains("One of F1 and F2"));

    let [faulty, candidate, unchecked] = ["F1", "F2", "R"].map(|tag| browser.row("#technician", tag));
    assert!((number_in(&faulty[1]) - 8.0).abs() < 0.2 && faulty[1].ends_with("t/h"), "{faulty:?}");
    assert!(number_in(&faulty[2]) < 0.1, "{faulty:?}");
    assert!(faulty[3].starts_with("Yes"), "{faulty:?}");
    assert!(number_in(&candidate[1]).abs() < 0.2 && candidate[3] == "No", "{candidate:?}");
    assert!(unchecked[1] == "–" && unchecked[3].starts_with("Unknown"), "{unchecked:?}");
}

#[test]
#[ignore = "needs chromium"]
fn a_chart_comes_into_sight_and_has_a_range_a_cursor_and_a_look_for_each_sensor() {
    let (browser, _folder) = open_report(WORKS, &[]);
    browser.click("#variables tr[data-key=supply] a");
    browser.wait_for_text("#variable h2", "supply");
    browser.wait_for("document.getElementById('variable').getBoundingClientRect().bottom < innerHeight");
    assert_eq!(browser.value("document.getElementById('variable').getBoundingClientRect().top > 0"), true);

    let plot = plot_in("#variable");
    let look =
        |tag: &str| browser.value(&format!("{plot}.series.find((line) => line.label === '{tag}').stroke()"));
    assert_ne!(look("S1"), look("S2"));
    browser.point_at(browser.point_in("#variable .u-over", 0.5));
    browser.wait_for_text("#variable .u-legend", "GMT+9");
    let under_cursor = browser.text("#variable .u-series:nth-child(2) .u-value").replace(' ', "");
    assert!((70e3..110e3).contains(&number_in(&under_cursor)), "{under_cursor}");

    browser.click("select[name=range] [value='1d']");
    browser.wait_for(&format!("{plot}.scales.x.max - {plot}.scales.x.min === 86400"));
    assert!(browser.text("#variable").contains("The filter is the reconciled value"));
    assert!(browser.text("#sensors").contains("Normalized is how far"));

    assert!(browser.text("h1 + p").starts_with("Recorded from Jan 1, "));
    assert_eq!(browser.value("within(123456.7, 1000)"), "123\u{202f}500");
    browser.type_into("#search", "S2");
    browser.wait_for("document.querySelectorAll('#variables tbody tr').length === 1");
    assert_eq!(browser.text("#variables td:first-child, #sheet td:first-child"), "supply\nsupply");
}

#[test]
#[ignore = "needs chromium"]
fn a_sheet_has_one_unit_grouped_digits_kpis_losses_revisions_and_shares() {
    let (browser, _folder) = open_report(WORKS, &["--fault", "T=-9000@300"]);
    let [supply, main, farms, loss] =
        ["supply", "main", "farms", "loss at far"].map(|name| browser.row("#sheet", name));
    let amount = |row: &[String]| number_in(&row[2].replace(' ', ""));
    assert!([&supply, &main, &farms, &loss].iter().all(|row| row[4] == "m3"));
    assert_eq!(supply[2].matches(' ').count(), 2, "{supply:?}");
    assert!((amount(&main) / amount(&supply) - 1.0).abs() < 1e-5);
    assert!((amount(&loss).abs() / (24.0 * 9000.0) - 1.0).abs() < 0.2, "{loss:?}");
    assert!(browser.row("#sheet", "KPI =delivered").last().unwrap().starts_with("T "));

    browser.click("select[name=period] option:nth-child(4)");
    browser.wait_for_text("#sheet", "final, revision");
    assert!(browser.text("#sheet thead").contains("first given"));
    assert!(browser.text("select[name=period]").contains("8h from"));
}

#[test]
#[ignore = "needs chromium"]
fn a_sheet_is_saved_as_csv_and_prints_on_one_page() {
    let stream = |number: usize| {
        format!("streams.'=q{number}' = {{ from = 'n{number}', to = 'n{}', unit = 't/h' }}\n", number + 1)
            + &format!("sensors.F{number} = {{ measures = '`=q{number}`', sigma = 1 }}\n")
    };
    let streams: String = (0..110).map(stream).collect();
    let streams = streams.replace("from = 'n0', ", "").replace("to = 'n110', ", "");
    for plant in [WORKS.into(), format!("name = 'long'\nperiod = '1h'\ntotals.every = '1d'\n{streams}")] {
        let (browser, _folder) = open_report(&plant, &["--ticks", "300"]);
        browser.click("button[name=save]");
        let is_csv = |path: &std::path::PathBuf| path.extension().is_some_and(|ending| ending == "csv");
        let saved =
            || browser.downloads.path("").read_dir().unwrap().map(|file| file.unwrap().path()).find(is_csv);
        wait_until("the sheet is saved", || saved().is_some());
        let rows: Vec<csv::StringRecord> =
            csv::Reader::from_path(saved().unwrap()).unwrap().records().flatten().collect();
        assert_eq!(browser.value("document.querySelectorAll('#sheet tbody tr').length"), rows.len());
        assert!(["supply", "'=q0"].contains(&&rows[0][2]), "{:?}", rows[0]);
        let shown = number_in(&browser.text("#sheet tbody tr:first-child td:nth-child(3)").replace(' ', ""));
        assert!((number_in(&rows[0][4]) - shown).abs() < 0.1 * number_in(&rows[0][5]));

        browser.value("window.print = () => {}");
        browser.click("button[name=print]");
        assert_eq!(browser.printed_pages(), 1);
    }
}

#[test]
#[ignore = "needs chromium"]
fn every_example_fits_a_desk_and_a_phone_and_follows_the_window() {
    let folder = Folder::new();
    let browser = Browser::open(&report(&folder, &folder.write("works.toml", WORKS), &[]));
    let examples =
        std::fs::read_dir("config").unwrap().map(|file| file.unwrap().path().display().to_string());
    let mut plants: Vec<String> = examples.filter(|path| path.ends_with(".toml")).collect();
    plants.push(folder.path("works.toml").display().to_string());
    for plant in plants {
        browser.set_width(DESK);
        browser.go_to(&report(&folder, &plant, &["--ticks", "200"]));
        assert_eq!(browser.value(IS_CUT_OFF), false, "{plant}");
        browser.set_width(PHONE);
        browser.wait_for(&format!("{}.width < {PHONE}", plot_in("#trends")));
        assert_eq!(browser.value(IS_CUT_OFF), false, "{plant}");
    }
    let supply = browser.row("#sheet", "supply");
    assert!(supply[3].starts_with('±') && supply[4] == "m3");
}

#[test]
#[ignore = "needs chromium"]
fn a_plant_with_no_streams_and_the_plots_of_a_calibration_are_drawn() {
    let folder = Folder::new();
    let browser = Browser::open(&report(&folder, "config/sewer.toml", &["--ticks", "50"]));
    assert!(browser.text("#picture text").contains("routing"));
    assert!(browser.text("#variable").contains("The window is a second estimate"));

    let (plant, plots) = (folder.write("p.toml", PLANT), folder.write("plots.html", ""));
    let data = folder.write("d.csv", run(&["simulate", &plant, "--fault", "<i>A=9@900"]));
    run(&["calibrate", &plant, &data, "--plot", &plots]);
    browser.go_to(&format!("file://{plots}"));
    assert_eq!(browser.value("document.querySelectorAll('canvas').length"), 6);
    browser.set_width(PHONE);
    browser.wait_for(
        "[...document.querySelectorAll('section')].every((box) => box.scrollWidth <= box.clientWidth)",
    );
    let page = browser.text("main");
    assert!(
        ["standard error", "limits", "raises 1 alarm in the last quarter", "learnt offsets"]
            .iter()
            .all(|part| page.contains(part))
    );
}
