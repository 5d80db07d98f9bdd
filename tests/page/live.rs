use crate::common::Folder;
use crate::common::broker::{Client, Daemon, Mosquitto, Process, free_port, wait_until};
use crate::common::browser::Browser;
use crate::{PLANT, assert_explains_the_fault, number_in, plot_in};
use std::ops::Range;
use std::process::{Command, Stdio};

/// A daemon with the plant `p`, and perhaps others.
struct Site {
    broker: Mosquitto,
    daemon: Daemon,
    arguments: Vec<String>,
    /// The time of tick 0, in seconds.
    start: i64,
    _folder: Folder,
}

impl Site {
    /// Its ticks are those of about now.
    fn new(other_plants: &[&str]) -> Self {
        let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
        let mut arguments = vec![folder.write("p.toml", PLANT)];
        for name in other_plants {
            let plant = PLANT.replace("'p'", &format!("'{name}'")).replace("\nB =", "\nPT-77 =");
            arguments.push(folder.write(&format!("{name}.toml"), plant));
        }
        arguments.extend(["--commands".into(), format!("--state-dir={}", folder.path("state").display())]);
        let daemon = Daemon::ready(broker.port, &arguments.iter().map(String::as_str).collect::<Vec<_>>());
        let start = jiff::Timestamp::now().as_second() / 60 * 60 - 120;
        Self { broker, daemon, arguments, start, _folder: folder }
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}/", self.daemon.http)
    }

    /// The first meter reads high by `bias`.
    fn feed(&self, ticks: Range<i64>, bias: f64) {
        let row = |tick: i64| {
            let flow = 50.0 + (tick as f64).sin();
            format!("\n{},{},{flow},{flow}", self.start + tick, flow + bias)
        };
        let last = (self.start + ticks.end - 1) as f64;
        let client = Client::new(self.broker.port, "none");
        client.publish_table("p", &["<i>A", "B", "C"], &ticks.map(row).collect::<String>());
        let series = r#"reconcild_last_tick_timestamp_seconds{plant="p"}"#;
        wait_until("all ticks are done", || self.daemon.metric(series) >= Some(last));
    }

    fn restart(&mut self, signal: &str) {
        self.daemon.process.signal(signal);
        self.daemon.process.0.wait().unwrap();
        self.daemon =
            Daemon::ready(self.broker.port, &self.arguments.iter().map(String::as_str).collect::<Vec<_>>());
    }
}

#[track_caller]
fn assert_stale_first(browser: &Browser, cause: &str) {
    browser.wait_for_text("#stale", cause);
    assert_eq!(browser.text("#link"), "not live");
    browser.value("scrollTo(0, 500)");
    assert_eq!(browser.value("document.elementFromPoint(20, 10).id"), "stale");
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn a_lost_broker_and_a_lost_daemon_are_the_first_thing_seen() {
    let mut site = Site::new(&[]);
    let browser = Browser::open(&site.url());
    site.feed(0..15, 20.0);
    browser.wait_for("document.getElementById('link').textContent === 'live'");
    assert_eq!(browser.text("#stale"), "");
    assert_explains_the_fault(&browser);

    site.broker.process.signal("TERM");
    assert_stale_first(&browser, "no connection to its broker");
    site.daemon.terminate();
    assert_stale_first(&browser, "The daemon is not answering");
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn old_ticks_and_ticks_that_have_stopped_are_not_called_good() {
    let mut site = Site::new(&["idle"]);
    site.start -= 2 * 24 * 3600;
    let browser = Browser::open(&site.url());
    site.feed(0..15, 0.0);
    browser.click("#plants tr[data-key=p] a");
    assert_stale_first(&browser, "The readings are old");
    assert_stale_first(&browser, "The plant's ticks have stopped. The last tick was at");
    browser.click("header a");
    browser.wait_for_text("#plants", "no data yet");
    assert_eq!(browser.row("#plants", "p")[1], "out of date");
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn the_history_the_trends_and_the_sheets_outlast_a_stop_and_a_kill() {
    let mut site = Site::new(&[]);
    site.feed(0..30, 0.0);
    site.feed(30..60, 20.0);
    site.feed(60..100, 0.0);
    let browser = Browser::open(&site.url());
    let memory = |browser: &Browser| {
        browser.wait_for_text("#history", "cleared: <i>A agrees with the plant again");
        assert!(browser.text("#standing").contains("None."));
        let first_time = browser.value(&format!("{}.data[0][0]", plot_in("#variable")));
        let sheet = browser.row("#sheet", "a")[..6].to_vec();
        browser.click("#history .raised a");
        browser.wait_for_text("#explained-alarm", "raised: <i>A reads 20.0");
        let evidence = browser.value(&format!("{}.data", plot_in("#against")));
        (browser.text("#history"), first_time, sheet, evidence)
    };
    let before = memory(&browser);
    assert_eq!(before.1, site.start);
    assert_eq!(before.2[5], "100%");
    for signal in ["KILL", "TERM", "KILL"] {
        site.restart(signal);
        browser.go_to(&site.url());
        assert_eq!(memory(&browser), before, "after {signal}");
        assert!(browser.row("#variables", "b")[1].starts_with("49."));
    }
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn each_plant_has_its_own_page_and_its_own_search_and_tags_find_plants() {
    let site = Site::new(&["idle"]);
    site.feed(0..15, 20.0);
    let browser = Browser::open(&site.url());
    assert_eq!(browser.text("#plants td:first-child"), "p\nidle");
    assert!(browser.text("#standing").contains("p: <i>A reads"));
    browser.type_into("#search", "pt-7");
    browser.wait_for("document.querySelectorAll('#plants tbody tr').length === 1");
    assert_eq!(browser.text("#plants td:first-child"), "idle · PT-77");

    browser.click("#plants td a");
    browser.wait_for_text("h1", "idle");
    assert_eq!(browser.value("document.getElementById('search').value"), "");
    assert_eq!(browser.text("#variables td:first-child"), "a\nb\nc");
    browser.type_into("#search", "nothing");
    browser.wait_for_text("#sensors", "Nothing here matches “nothing”");

    browser.go_to(&format!("{}#plant=p", site.url()));
    browser.wait_for_text("#sensors", "⚠");
    browser.go_to(&format!("{}#plant=idle", site.url()));
    browser.wait_for_text("h1", "idle");
    assert_eq!(browser.row("#variables", "a")[1..], ["–", "–", "no data"]);
    assert!(!browser.text("main").contains("<i>A reads") && browser.text("#sheet").is_empty());
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn the_redraw_goes_on_and_keeps_the_zoom_and_the_focus() {
    let site = Site::new(&[]);
    site.feed(0..70, 0.0);
    let browser = Browser::open(&site.url());
    let span = format!("[{0}.scales.x.min, {0}.scales.x.max]", plot_in("#variable"));
    let whole = browser.value(&span);
    browser.drag(browser.point_in("#variable .u-over", 0.3), browser.point_in("#variable .u-over", 0.6));
    let zoomed = browser.value(&span);
    assert_ne!(zoomed, whole);

    browser.value("document.querySelector('select[name=period]').focus()");
    site.feed(70..90, 20.0);
    browser.wait_for_text("#standing", "<i>A reads");
    assert_eq!(browser.value("document.activeElement.name"), "period");

    browser.value("document.querySelector('#variables tr[data-key=b] a').focus()");
    browser.wait_for_redraws();
    assert_eq!(browser.value("document.activeElement.textContent"), "b");
    assert_eq!(browser.value(&span), zoomed);
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn the_commands_beside_an_alarm_work_as_they_are_shown() {
    let site = Site::new(&[]);
    site.feed(0..15, 20.0);
    let browser = Browser::open(&site.url());
    for (action, section, effect) in [
        ("acknowledge", "#standing", "(acknowledged)"),
        ("shelve", "#standing", "1 shelved"),
        ("accept", "#history", "cleared:"),
    ] {
        browser.value("document.querySelectorAll('#standing details').forEach((fold) => fold.open = true)");
        let command = browser.text(&format!("#standing [data-key={action}] code"));
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success(), "{command}");
        browser.wait_for_text(section, effect);
    }
    assert_eq!(browser.value("fetch('page/plants', {method: 'POST'}).then((answer) => answer.status)"), 405);
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn a_shelved_alarm_is_folded_away_and_each_command_is_in_the_history_with_its_operator() {
    let mut site = Site::new(&["idle"]);
    site.feed(0..15, 20.0);
    let operator = Client::new(site.broker.port, "reconcild/p/reply");
    let command = |fields: &str| {
        operator.publish("reconcild/p/command", format!(r#"{{{fields}, "sensor": "<i>A", "by": "Ann"}}"#));
        assert_eq!(operator.next().1["ok"], true);
    };
    command(r#""action": "acknowledge""#);
    command(r#""action": "shelve", "for": "8h""#);
    let browser = Browser::open(&site.url());
    browser.wait_for_text("#standing", "1 shelved");
    assert!(!browser.text("#standing").contains("reads"));
    assert_eq!(browser.value("document.querySelectorAll('.alarm, #plants .bad').length"), 0);

    command(r#""action": "unshelve""#);
    for signal in ["KILL", "TERM"] {
        browser.go_to(&format!("{}#plant=p", site.url()));
        browser.wait_for_text("#history", "unshelved by Ann");
        let history = browser.text("#history");
        for action in ["· acknowledged by Ann", "· shelved by Ann", "· unshelved by Ann"] {
            assert_eq!(history.matches(action).count(), 1, "{history}");
        }
        site.restart(signal);
    }
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn a_held_signal_and_a_meter_out_of_service_do_not_count_as_reporting() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let plant = PLANT.replace("\nC = { ", "\nC = { when = 'RUN > 0', ") + "[signals]\nRUN = {}\n";
    let daemon = Daemon::ready(broker.port, &[&folder.write("p.toml", plant), "--commands"]);
    let client = Client::new(broker.port, "reconcild/p/reply");
    client.publish("reconcild/p/command", r#"{"action": "out_of_service", "sensor": "B"}"#);
    assert_eq!(client.next().1["ok"], true);
    let now = jiff::Timestamp::now().as_second();
    let rows: String = (now - 3..=now).map(|time| format!("\n{time},50,50,50,1")).collect();
    client.publish_table("p", &["<i>A", "B", "C", "RUN"], &rows);
    let browser = Browser::open(&format!("http://127.0.0.1:{}/", daemon.http));
    let last_reading = browser.value(&format!("localTime({now}000).replace(/\\s/g, ' ')"));
    let sentence =
        format!("No sensor is reporting. The last reading was at {}.", last_reading.as_str().unwrap());
    assert_stale_first(&browser, &sentence);
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn the_commands_name_the_broker_that_operators_can_reach() {
    let mut site = Site::new(&[]);
    site.feed(0..15, 20.0);
    site.arguments.push("--page-broker=ws://127.0.0.1:9001".into());
    site.restart("TERM");
    let browser = Browser::open(&site.url());
    browser.click("#standing summary");
    browser.wait_for_text(
        "#standing",
        "reconcild/p/command, with an MQTT client that can reach ws://127.0.0.1:9001/mqtt",
    );
    assert!(browser.text("#standing [data-key=acknowledge] code").starts_with(r#"{"action":"acknowledge""#));
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn a_meter_that_is_out_of_service_is_not_red() {
    let site = Site::new(&[]);
    let operator = Client::new(site.broker.port, "reconcild/p/reply");
    operator.publish("reconcild/p/command", r#"{"action": "out_of_service", "sensor": "B"}"#);
    assert_eq!(operator.next().1["ok"], true);
    site.feed(0..70, 0.0);
    let browser = Browser::open(&site.url());
    assert!(browser.text("#picture .out-of-service").contains("B (out)"));
    assert_eq!(browser.row("#sensors", "B")[3], "out of service");
    assert_eq!(browser.value("document.querySelectorAll('.faulty, .bad').length"), 0);
    browser.wait_for_text("#sheet tr[data-key=b]", "<i>A 50%");
    assert_eq!(number_in(&browser.row("#sheet", "b")[5]), 100.0);
}

#[test]
#[ignore = "needs chromium"]
fn the_demo_leaves_its_alarm_in_the_history() {
    let address = format!("127.0.0.1:{}", free_port());
    let mut demo = crate::common::reconcild();
    demo.args(["demo", "--speed", "20", "--listen", &address, "--port", &free_port().to_string()]);
    let _demo = Process(demo.stdout(Stdio::null()).spawn().unwrap());
    wait_until("the demo listens", || std::net::TcpStream::connect(&address).is_ok());
    let browser = Browser::open(&format!("http://{address}/"));
    browser.wait_for_text("#history", "cleared: FT-201 agrees with the plant again");
    assert!(browser.text("#history").contains("raised: FT-201 reads"));
}
