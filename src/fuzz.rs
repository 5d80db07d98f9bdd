//! What the targets in `.ci/fuzz` run. Any input may be refused, but none may panic or hang.

use crate::engine::{Command, Plant, load_text};
use crate::estimate::Layout;
use crate::import::epanet::Network;
use crate::ingest::{
    Arrival, Assembler, Decoded, Decoder, TableOptions, Tables, Wanted, discover, parse_payload,
};
use crate::model::SECOND;
use std::io::{Seek, Write};
use std::sync::{Arc, LazyLock};

/// A plant is run only if it is this small, as a large one may rightly be slow.
const SMALL: usize = 60;
const FORMATS: [&str; 13] = [
    "json",
    "kepware",
    "telegraf",
    "umh",
    "siemens",
    "azure",
    "opcua",
    "tasmota",
    "shelly",
    "things-stack",
    "influx",
    "senml",
    "sparkplug",
];

static PLANT: LazyLock<Option<Arc<Layout>>> = LazyLock::new(|| {
    let sources =
        FORMATS.map(|format| format!("sources.{format} = {{ topic = 'spBv1.0/#', format = '{format}' }}\n"));
    let plant = "name = 'north'\nperiod = '1s'\nstreams = { a = { to = 'n' }, b = { from = 'n' } }\ntotals = { every = '1h', per = '1h' }\n\
        sensors = { F1 = { measures = 'a', sigma = 1, hold = true }, F2 = { measures = 'b', sigma = 1, totaliser = {} } }\n";
    load_text("plant", &(plant.to_string() + &sources.concat())).ok()
});

fn run(mut plant: Plant) {
    let (period, sensors) = (plant.model().timing.period, plant.model().sensors.len());
    for tick in 0..4 {
        let readings: Vec<f64> = (0..sensors).map(|sensor| (1 + sensor * tick) as f64).collect();
        let Ok(()) =
            plant.feed(period * tick as i64, &readings[..], |_| Ok::<(), std::convert::Infallible>(()));
    }
}

pub fn plant_file(bytes: &[u8]) {
    if let Ok(layout) = load_text("plant", &String::from_utf8_lossy(bytes))
        && layout.slots + layout.channels() < SMALL
    {
        run(Plant::new(layout));
    }
}

/// The first line is an equation, and the second its condition.
pub fn expression(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let [equation, when] =
        <[&str; 2]>::from(text.split_once('\n').unwrap_or((&text, "S"))).map(toml::Value::from);
    let plant = format!(
        "name = 'p'\nperiod = '1s'\nconstants.c = 2\ntables.f = [[0, 0], [1, 3]]\nsignals.S = {{}}\nvariables = {{ x = {{}}, y = {{}} }}\n\
         sensors.X = {{ measures = 'x', sigma = 1 }}\n[equations.e]\ntext = {equation}\nwhen = {when}\n"
    );
    plant_file(plant.as_bytes());
}

/// Messages stand between blank lines. In Sparkplug, a message's first byte chooses its kind.
pub fn payload(bytes: &[u8]) {
    let gateways = PLANT.iter().flat_map(|plant| &plant.model.gateways);
    let mut decoders: Vec<Decoder> = gateways.cloned().map(Decoder::new).collect();
    assert_eq!(decoders.len(), FORMATS.len());
    let (mut start, arrival) = (0, Arrival { now: 1_700_000_000 * SECOND, is_old: false });
    for end in memchr::memmem::find_iter(bytes, b"\n\n").chain([bytes.len()]) {
        let message = &bytes[std::mem::replace(&mut start, end + 2)..end];
        let _ = parse_payload(message);
        let (kind, rest) = message.split_first().unwrap_or((&0, &[]));
        let kind = ["NBIRTH/n", "NDATA/n", "NDEATH/n", "DBIRTH/n/d", "DDATA/n/d", "DDEATH/n/d"]
            [usize::from(kind % 6)];
        for decoder in &mut decoders {
            let message = if decoder.is_sparkplug() { rest } else { message };
            let _ = decoder.decode(&format!("spBv1.0/g/{kind}"), message, arrival, &mut Decoded::default());
        }
    }
}

pub fn table(bytes: &[u8]) {
    let file = || {
        let mut file = tempfile::tempfile()?;
        file.write_all(bytes).and_then(|()| file.rewind()).map(|()| file)
    };
    let (Ok(first), Ok(second), options) = (file(), file(), TableOptions::default()) else { return };
    let names =
        discover(first, &options).unwrap_or_else(|_| vec![Wanted { name: "F1".into(), ..Wanted::default() }]);
    let _ = Tables::open(vec![("table".into(), second)], &names, &options)
        .and_then(|tables| tables.read(|_, _| Ok(())));
}

/// Caches are trusted once their checksum holds, so only records are taken up.
pub fn state(bytes: &[u8]) {
    let Some(layout) = &*PLANT else { return };
    for mut state in crate::daemon::read_any_state(bytes, layout) {
        state.caches.clear();
        run(Plant::restored(layout.clone(), &state).0);
    }
}

/// A file of corrections, or one command as JSON. Whatever is obeyed is then run.
pub fn corrections(bytes: &[u8]) {
    let (Some(layout), text) = (&*PLANT, String::from_utf8_lossy(bytes)) else { return };
    let sent = serde_json::from_str(&text).ok().and_then(|json| Command::from_json(json).ok());
    let listed =
        crate::archive::parse_commands(&text).unwrap_or_default().into_iter().map(|(command, _)| command);
    let mut plant = Plant::new(layout.clone());
    for command in listed.chain(sent) {
        match plant.correction_of(&command) {
            Ok(correction) => plant.add_correction(correction),
            Err(_) => plant.plan([command]),
        }
    }
    let mut assembler = Assembler::new(&layout.model);
    assembler.ticks.amend(plant.amendments());
    for second in 0..4 {
        let cells = [(0, 5.0), (1, 5.0 * second as f64)];
        let _ =
            assembler.row(second * SECOND, &cells, |time, readings| plant.feed(time, readings, |_| Ok(())));
    }
    for period in plant.open_periods() {
        period.message(&layout.model);
        period.remarks(&layout.model);
    }
}

pub fn epanet(bytes: &[u8]) {
    if let Ok(text) = Network::parse(&String::from_utf8_lossy(bytes))
        .and_then(|network| network.plant_file("p", &[], bytes.len().is_multiple_of(2)))
    {
        let _ = load_text("plant", &text);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each file is a seed, or was once a finding.
    #[test]
    fn seeds_and_findings_cause_no_panic() {
        let targets = [
            ("plant_file", plant_file as fn(&[u8])),
            ("expression", expression),
            ("payload", payload),
            ("table", table),
            ("state", state),
            ("corrections", corrections),
            ("epanet", epanet),
        ];
        for (name, target) in targets {
            let files =
                std::fs::read_dir(format!("{}/tests/data/fuzz/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            assert_ne!(files.map(|file| target(&std::fs::read(file.unwrap().path()).unwrap())).count(), 0);
        }
    }
}
