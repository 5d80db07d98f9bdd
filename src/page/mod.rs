//! The live page and the reports: one HTML file with everything in it, and the data that it shows.

mod alarms;
mod answers;
mod explanation;
mod history;
mod plots;

pub use answers::PlantPage;
pub use history::{History, Reach, Room};
pub use plots::{Chart, Line, Plots};

use std::collections::BTreeMap;

const STYLES: [&str; 2] = [include_str!("vendor/uPlot.min.css"), include_str!("page.css")];
const LICENCES: [&str; 2] = [include_str!("vendor/uPlot-LICENSE"), include_str!("vendor/dagre-LICENSE")];
/// Each uses only the constants of those before it.
const SCRIPTS: [&str; 9] = [
    include_str!("vendor/uPlot.iife.min.js"),
    include_str!("vendor/dagre.min.js"),
    include_str!("scripts/parts.js"),
    include_str!("scripts/charts.js"),
    include_str!("scripts/picture.js"),
    include_str!("scripts/alarms.js"),
    include_str!("scripts/sheet.js"),
    include_str!("scripts/plant.js"),
    include_str!("scripts/page.js"),
];

/// The page that asks the daemon.
pub fn live_html() -> String {
    html("null")
}

/// A page that needs no daemon, as it holds the JSON of each answer by its path.
pub fn recorded_html(answers: &BTreeMap<String, String>) -> String {
    let entries: Vec<String> = answers
        .iter()
        .map(|(path, answer)| format!("{}:{answer}", serde_json::Value::from(path.as_str())))
        .collect();
    html(&format!("{{{}}}", entries.join(",")))
}

fn html(data: &str) -> String {
    // No text of a user's can close the element that holds it.
    let data = data.replace('<', "\\u003c");
    let (styles, licences) = (STYLES.concat(), LICENCES.join("\n"));
    let scripts = SCRIPTS.map(|script| format!("<script>{script}\n</script>")).concat();
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
         <title>reconcild</title><link rel=icon href=data:,><style>{styles}</style>\n<!-- uPlot and dagre:\n{licences}-->\n\
         <div id=stale role=alert></div><header><a href=#>reconcild</a><span id=link></span></header><main></main>\
         <script id=data type=application/json>{data}</script>{scripts}</html>"
    )
}
