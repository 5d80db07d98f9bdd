//! The live page and the reports in headless Chromium: `cargo test --test page -- --ignored`.

#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
mod live;
mod operator;
mod reports;

use common::browser::Browser;

/// Three meters in a row. A tag and a unit would be markup, if they were taken for it.
const PLANT: &str = "name = 'p'\nperiod = '1s'\ntotals = { every = '1min', per = '1h' }
    streams = { a = { to = 'N', unit = '</script><b>m3' }, b = { from = 'N', to = 'M' }, c = { from = 'M' } }\n[sensors]
    '<i>A' = { measures = 'a', sigma = 1 }\nB = { measures = 'b', sigma = 1 }\nC = { measures = 'c', sigma = 1 }\n";

/// That the first meter's alarm is explained, and that the user's text has stayed text.
#[track_caller]
fn assert_explains_the_fault(browser: &Browser) {
    browser.wait_for_text("#standing", "<i>A reads");
    assert!(browser.row("#causes", "a leak at N")[2].ends_with("</script><b>m3"));
    assert!(browser.text("#remedies").contains("A separate measurement of"));
    assert!(browser.text("#against h2").contains("<i>A against what the others imply"));
    assert!(browser.text("#picture .faulty").contains("⚠ <i>A"));
    assert_eq!(browser.value("document.querySelectorAll('#trends canvas').length"), 4);
    assert_eq!(browser.value("document.querySelectorAll('main i, main b').length"), 0);
}

/// An expression for the uPlot in a section.
fn plot_in(section: &str) -> String {
    format!("drawnCharts.get(document.querySelector('{section} .chart')).plot")
}

/// The first number in a text.
#[track_caller]
fn number_in(text: &str) -> f64 {
    let mut words = text.split_whitespace();
    words
        .find_map(|word| word.trim_end_matches('%').parse().ok())
        .unwrap_or_else(|| panic!("no number in {text:?}"))
}
