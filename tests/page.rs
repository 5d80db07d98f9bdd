//! The page and the reports in headless Chromium: `cargo test --test page -- --ignored`.

mod common;

use common::broker::{Client, Daemon, Mosquitto, free_port, wait_until};
use common::{Folder, run};
use std::process::Command;

/// A tag and a unit that would be markup, if they were taken for it.
const PLANT: &str = "name = 'p'\nperiod = '1s'\ntotals = { every = '1min', per = '1h' }
    streams = { a = { to = 'N', unit = '</script><b>m3' }, b = { from = 'N', to = 'M' }, c = { from = 'M' } }\n[sensors]
    '<i>A' = { measures = 'a', sigma = 1 }\nB = { measures = 'b', sigma = 1 }\nC = { measures = 'c', sigma = 1 }\n";

/// What the page's `header` and `main` hold once it has run.
fn shown(url: &str) -> String {
    let profile = Folder::new();
    let is_root = std::os::unix::fs::MetadataExt::uid(&std::fs::metadata(profile.path("")).unwrap()) == 0;
    let flags = [
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--virtual-time-budget=1500",
        "--dump-dom",
    ];
    let output = Command::new("chromium")
        .env("TZ", "Asia/Tokyo")
        .args(flags)
        .args(is_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", profile.path("").display()))
        .arg(url)
        .output()
        .unwrap();
    let page = String::from_utf8(output.stdout).unwrap();
    page.split_once("<header>").unwrap().1.split_once("</main>").unwrap().0.to_string()
}

fn feed_a_fault(broker: &Mosquitto, daemon: &Daemon) {
    let (client, table) =
        (Client::new(broker.port, "none"), (0..15).map(|tick| format!("\n{tick},70,50,50")));
    client.publish_table("p", &["<i>A", "B", "C"], &table.collect::<String>());
    wait_until("all ticks are done", || daemon.metric(r#"reconcild_ticks_total{plant="p"}"#) == Some(15.0));
}

#[track_caller]
fn assert_shows_the_fault(page: &str) {
    let parts = [
        "&lt;i&gt;A reads",
        "&lt;/script&gt;&lt;b&gt;m3",
        "class=\"faulty\"",
        "<canvas",
        "against what the others imply",
        "What would settle it",
        ">a leak at N<",
        "A separate measurement of",
    ];
    assert!(
        parts.iter().all(|part| page.contains(part)) && !page.contains("<i>") && !page.contains("<b>"),
        "{page}"
    );
}

#[test]
#[ignore = "needs chromium"]
fn reports_and_plots_draw_and_keep_text_as_text() {
    let folder = Folder::new();
    let plant = folder.write("p.toml", PLANT);
    let data = folder.write("d.csv", run(&["simulate", &plant, "--fault", "<i>A=9@900"]));
    let report = shown(&format!(
        "file://{}",
        folder.write("report.html", run(&["replay", &plant, &data, "--format", "html"]))
    ));
    assert_shows_the_fault(&report);
    assert!(report.contains("send a technician"));
    let standing = report.split_once("Standing alarms").unwrap().1.split_once("</section>").unwrap().0;
    assert!(standing.contains("9:15:04"), "the alarm's sentence is not dated: {standing}");
    let leak = report.split_once(">a leak at N<").unwrap().1.split_once("</tr>").unwrap().0;
    assert!(leak.contains("m3"), "{leak}");
    let sheet = report.split_once("Balance sheet").unwrap().1;
    assert!(sheet.contains(">± ") && sheet.contains(">100%<"), "{sheet}");
    assert!(
        report.contains("9:15:00") && !report.contains("since 2026-"),
        "times are not the viewer's: {report}"
    );
    let typing = "<script>search.value = 'i>a'; search.dispatchEvent(new Event('input'))</script>";
    let searched = std::fs::read_to_string(folder.path("report.html")).unwrap() + typing;
    let searched = shown(&format!("file://{}", folder.write("searched.html", searched)));
    let listed = |page: &str| {
        let table = page.split_once("Sensors, worst first").unwrap().1.split_once("</table>").unwrap().0;
        [">&lt;i&gt;A<", ">B<"].map(|tag| table.contains(tag))
    };
    assert_eq!([listed(&report), listed(&searched)], [[true, true], [true, false]]);
    let rain = folder.write("sewer.csv", run(&["simulate", "config/sewer.toml", "--ticks", "50"]));
    let sewer = folder.write("sewer.html", run(&["replay", "config/sewer.toml", &rain, "--format", "html"]));
    assert!(shown(&format!("file://{sewer}")).contains(">routing</text>"));
    let plot = folder.write("plot.html", "");
    run(&["calibrate", &plant, &data, "--plot", &plot]);
    let plot = shown(&format!("file://{plot}"));
    assert_eq!(plot.matches("<canvas").count(), 6);
    assert!(
        ["standard error", ">limits<", "raises 1 alarm in the last quarter"]
            .iter()
            .all(|part| plot.contains(part))
    );
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn the_live_page_draws_and_keeps_text_as_text() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let daemon = Daemon::ready(broker.port, &[&folder.write("p.toml", PLANT)]);
    feed_a_fault(&broker, &daemon);
    assert_shows_the_fault(&shown(&format!("http://127.0.0.1:{}/", daemon.http)));
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn several_plants_are_listed_worst_first_and_a_lost_daemon_is_noticed() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let idle = folder.write("idle.toml", PLANT.replace("'p'", "'idle'"));
    let daemon = Daemon::ready(broker.port, &[&idle, &folder.write("p.toml", PLANT)]);
    feed_a_fault(&broker, &daemon);
    let page = shown(&format!("http://127.0.0.1:{}/", daemon.http));
    let places = ["p: &lt;i&gt;A reads", "1 standing", ">idle<", "no data yet"].map(|part| page.find(part));
    assert!(places[0].is_some() && places.is_sorted() && !page.contains("not answering"), "{page}");

    let orphan = folder.write("orphan.html", daemon.get("/").unwrap().1);
    assert!(shown(&format!("file://{orphan}")).contains("The daemon is not answering"));
}
