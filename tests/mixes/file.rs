//! The plant file of a random plant.
//!
//! ```text
//! feed ─▶ tee ─ transfer ─▶ tank ─▶ product          and some variables beside those, for the other blocks
//!          └─▶ bypass        ▲
//!                          water
//! ```

use crate::equipment::{DOUBLER, Equipment};
use crate::features::Feature::{self, *};
use crate::features::Features;

/// The entries of each section, by name. An entry is the `key = value` pairs of an inline table, or else one value.
#[derive(Default)]
pub struct PlantFile {
    sections: Vec<(&'static str, Vec<(&'static str, String)>)>,
    has_correlation: bool,
}

struct Writer<'a> {
    features: &'a Features,
    file: PlantFile,
}

impl Writer<'_> {
    fn value(&mut self, section: &'static str, name: &'static str, value: &str) {
        let sections = &mut self.file.sections;
        let place = sections.iter().position(|(known, _)| *known == section).unwrap_or(sections.len());
        if place == sections.len() {
            sections.push((section, Vec::new()));
        }
        sections[place].1.push((name, value.into()));
    }

    /// A table with the `plain` keys, and the `optional` ones of the features that the plant has.
    fn table(
        &mut self,
        section: &'static str,
        name: &'static str,
        plain: &str,
        optional: &[(Feature, &str)],
    ) {
        let chosen =
            optional.iter().filter(|(feature, _)| self.features.has(*feature)).map(|(_, keys)| *keys);
        let keys: Vec<&str> = std::iter::once(plain).chain(chosen).filter(|keys| !keys.is_empty()).collect();
        self.value(section, name, &format!("{{ {} }}", keys.join(", ")));
    }

    fn has(&self, feature: Feature) -> bool {
        self.features.has(feature)
    }

    fn network(&mut self) {
        let bounds = (Bounds, "min = 0, max = 500");
        let drift = (Drift, "drift = 0.2, initial = 100, initial_sigma = 1");
        self.table("streams", "feed", "to = 'tee', unit = 't/h', guess = 100", &[bounds, drift]);
        self.table(
            "streams",
            "transfer",
            "from = 'tee', to = 'tank', unit = 't/h', guess = 70",
            &[bounds, (Renamed, "was = 'belt', description = 'to the tank'")],
        );
        self.table(
            "streams",
            "bypass",
            "from = 'tee', unit = 't/h', guess = 30",
            &[bounds, (LineUp, "when = 'OPEN'")],
        );
        let trend = (Trend, "drift = { sigma = 0.2, per = '1h' }, trend = true, reset_when = 'WASH'");
        self.table(
            "streams",
            "water",
            "to = 'tank', unit = 't/h', guess = 20",
            &[trend, (Components, "carries = []")],
        );
        self.table("streams", "product", "from = 'tank', unit = 't/h', guess = 90", &[(Lag, "lag = 2")]);

        self.table(
            "nodes",
            "tee",
            "",
            &[(RoughNode, "sigma = 0.5"), (Components, "splits = true"), (Renamed, "was = ['wye', 'fork']")],
        );
        let holds = if self.has(Curved) {
            "holds = 'strapping(level)', per = '1h'"
        } else {
            "holds = '20 * level', per = '1h'"
        };
        let reaction = (Reaction, "adds = { Cu = 10 }, sigmas = { Cu = 1 }");
        self.table("nodes", "tank", "", &[(Tank, holds), (Leaks, "leaks = true"), reaction]);
        if self.has(Tank) {
            self.table(
                "variables",
                "level",
                "unit = 'm', guess = 3",
                &[(Bounds, "min = 0, max = 10"), (Renamed, "was = 'a', description = 'dip'")],
            );
        }
        if self.has(Curved) {
            self.table(
                "tables",
                "strapping",
                "points = [[0, 0], [3.02, 60.4], [6.02, 150.4]], fit = false, min = 0, max = 200",
                &[],
            );
        }
        if self.has(Components) {
            self.table("components", "Cu", "unit = '%', guess = 2", &[(Bounds, "min = 0, max = 100")]);
        }
        if self.has(LineUp) {
            let keys = "column = 'valve', scale = 0.5, offset = -1, missing = [-99], hold = true, unit = 'state', guess = 1";
            self.table("signals", "OPEN", keys, &[]);
        }
    }

    fn other_blocks(&mut self) {
        if self.has(Orifice) {
            self.table("constants", "k", "value = 0.01, fit = true, min = 0, max = 1", &[]);
            self.table("variables", "dp", "guess = 100", &[]);
            let keys = "text = 'dp = k * feed^2', may_fail = 'the plate may be fouled'";
            self.table("equations", "orifice", keys, &[(LineUp, "when = 'OPEN'")]);
        }
        if self.has(Delay) {
            self.table(
                "variables",
                "echo",
                "guess = 100, initial = 100, initial_sigma = 1",
                &[(Lag, "lag = 1")],
            );
            self.table(
                "equations",
                "delay",
                "text = 'echo = 0.6 * prev(echo) + 0.4 * prev(feed, 2)', sigma = 0.2",
                &[],
            );
        }
        if self.has(Trend) {
            self.table("signals", "WASH", "guess = 0", &[]);
            let keys = "guess = 5, drift = { sigma = 0.05, per = '1h' }, trend = '1d', reset_when = 'WASH'";
            self.table("variables", "fouling", keys, &[]);
        }
        if self.has(Rates) {
            self.table("variables", "heat", "guess = 50", &[(Lag, "lag = 1")]);
            let keys = "text = '(feed^2 / 200 - heat) / 15', per = '1min', sigma = 0.05";
            self.table("rates", "heat", keys, &[(LineUp, "when = 'OPEN'")]);
            self.value("timing", "stages", if self.has(Settings) { "2" } else { "3" });
        }
        if self.has(Pipeline) {
            self.table("variables", "dye_in", "guess = 10", &[]);
            self.table("variables", "dye_out", "guess = 10", &[]);
            let keys =
                "of = 'dye_in', flow = 'transfer', volume = 30, per = '1h', longest = '50min', sigma = 0.05";
            self.table("delays", "dye_out", keys, &[(LineUp, "when = 'OPEN'")]);
        }
        if self.has(Angle) {
            self.table("variables", "wind", "wraps = 360, guess = 10", &[(Drift, "drift = 3")]);
        }
        if self.has(StateSpace) {
            let (a, b) =
                if self.has(Continuous) { ("[[-0.001]]", "[[0.001]]") } else { ("[[0.7]]", "[[0.3]]") };
            let names = [("states", "['x']"), ("inputs", "['u']"), ("outputs", "['y']")];
            for (key, value) in names.into_iter().chain([
                ("a", a),
                ("b", b),
                ("c", "[[2]]"),
                ("d", "[[1]]"),
                ("q", "[[0.01]]"),
            ]) {
                self.value("state_space", key, value);
            }
            self.value("state_space", "continuous", &self.has(Continuous).to_string());
        }
        if self.has(Descriptor) {
            let keys =
                [("variables", "['z', 'w']"), ("e", "[[1, -1]]"), ("f", "[[0.5, 0]]"), ("q", "[[0.04]]")];
            keys.into_iter().for_each(|(key, value)| self.value("descriptor", key, value));
        }
    }

    fn equipment(&mut self) {
        let equipment = Equipment::of_seed(self.features.seed);
        self.table("equipment", "U", equipment.keys(), &[]);
        if equipment == Equipment::Doubler {
            self.value("templates", "doubler", DOUBLER);
        } else if equipment == Equipment::Tank && self.has(Components) {
            self.table("streams", "U_inlet", "carries = []", &[]);
            self.table("streams", "U_outlet", "carries = []", &[]);
        }
    }

    fn sensors(&mut self) {
        let feed = if self.has(Transmitter) {
            "measures = 'feed', sigma = 1000, unit = 'kg/h', column = 'belt', scale = 10, offset = 500, missing = -1, combine = 'last'"
        } else {
            "measures = 'feed', sigma = 1"
        };
        self.table("sensors", "F_feed", feed, &[]);
        let transfer = if self.has(PercentSigma) {
            "measures = 'transfer', sigma = { percent = 1, floor = 0.2 }"
        } else {
            "measures = 'transfer', sigma = 0.7"
        };
        self.table(
            "sensors",
            "F_transfer",
            transfer,
            &[(Accuracy, "accuracy = { percent = 0.5, floor = 0.1 }")],
        );
        if !self.has(Unmetered) {
            let settings = (Settings, "range = [-10, 200], min_bias = 0.1, silent_after = '3h'");
            self.table(
                "sensors",
                "F_bypass",
                "measures = 'bypass', sigma = 0.5",
                &[(Accuracy, "accuracy = 0.3"), settings],
            );
        }
        self.table(
            "sensors",
            "F_water",
            "measures = 'water', sigma = 0.4",
            &[(Hold, "hold = true"), (Renamed, "was = 'A', description = 'hose'")],
        );
        let totaliser = (Totaliser, "totaliser = { per = '1h', rollover = 500 }");
        self.table("sensors", "F_product", "measures = 'product', sigma = 0.9", &[totaliser]);
        if self.has(LineUp) {
            self.table("sensors", "F_spare", "measures = 'feed', sigma = 2, when = 'OPEN'", &[]);
        }
        for (feature, tag, variable, sigma) in OTHER_SENSORS {
            if self.has(feature) {
                self.table("sensors", tag, &format!("measures = '{variable}', sigma = {sigma}"), &[]);
            }
        }
        if self.has(SpotSample) {
            self.table("sensors", "SPOT", "measures = 'transfer', sigma = 0.3, arrives_within = '1h'", &[]);
        }
        if self.has(Composite) {
            let what = if self.has(Components) {
                "measures = 'feed_Cu', sigma = 0.01"
            } else {
                "measures = 'water', sigma = 0.1"
            };
            let keys =
                format!("{what}, composite = {{ over = '2h', weighted_by = 'feed' }}, arrives_within = '1h'");
            self.table("sensors", "COMPOSITE", &keys, &[]);
        }
        self.file.has_correlation = self.has(Correlation);
    }

    fn settings(&mut self) {
        if self.has(Learnt) {
            let keys = "offset = 1.5, offset_sigma = 0.1, absorbed = 0.01, range = [10, 30], spread = [1, 1, 1, 1, 1, 1, 1, 1], pace = [0.01], scatter = 1.1, worst = 8";
            self.table("alarms.learnt", "F_water", keys, &[]);
            if self.has(RoughNode) {
                self.table(
                    "alarms.learnt_equations",
                    "'node tee'",
                    "offset_sigma = 0.1, absorbed = 0.01",
                    &[],
                );
            }
        }
        if self.has(Follows) {
            let curves = [
                "reading = 'F_water', points = [[0, 1], [40, 1]]",
                "change = ['F_water', 'F_product'], points = [[0, 1], [9, 1]]",
                "hour = true, points = [[0, 1], [4, 1], [4.01, 2.83], [8, 2.83], [8.01, 1], [24, 1]]",
            ];
            self.table(
                "alarms.learnt",
                "F_feed",
                &format!("follows = [{{ {} }}]", curves.join(" }, { ")),
                &[],
            );
        }
        if self.has(SlowError) {
            let keys = "slow = [{ share = 0.5, ticks = 10 }], tolerance = 0.5, excursions = [1, 1]";
            self.table("alarms.learnt", "F_product", keys, &[]);
        }
        if self.has(Settings) {
            self.value("window", "length", "4");
            self.value("diagnosis", "alpha", "0.0001");
            self.value("alarms", "false_alarm_every", "'3000d'");
        }
        // What is learnt is taken off the readings only where blamed ones are left out.
        if self.has(KeepsBlamed) && !self.has(Learnt) && !self.has(Follows) {
            self.value("diagnosis", "eliminate", "false");
        }
        self.value("totals", "every", if self.has(Calendar) { "['2h', '6h']" } else { "'2h'" });
        self.value("totals", "kpis", "{ dilution = 'water / feed' }");
        if self.has(Calendar) {
            let keys = [
                ("starts", "'05:00'"),
                ("time_zone", "'Europe/Paris'"),
                ("per", "'1h'"),
                ("mean", "['load']"),
                ("integrate", "['power']"),
            ];
            keys.into_iter().for_each(|(key, value)| self.value("totals", key, value));
            self.table("variables", "load", "guess = 50", &[]);
            self.table("variables", "power", "unit = 'MW', guess = 5", &[]);
            self.value("equations", "drive", "'load = 10 * power'");
        }
    }
}

/// The plain sensors that come with a feature: the tag, the variable and the sigma.
pub const OTHER_SENSORS: [(Feature, &str, &str, f64); 19] = [
    (Tank, "L", "level", 0.004),
    (Components, "A_feed", "feed_Cu", 0.03),
    (Components, "A_transfer", "transfer_Cu", 0.03),
    (Components, "A_product", "product_Cu", 0.03),
    (Orifice, "DP", "dp", 1.5),
    (Delay, "ECHO", "echo", 0.5),
    (Trend, "FOULING", "fouling", 0.05),
    (StateSpace, "U", "u", 0.2),
    (StateSpace, "X", "x", 0.2),
    (StateSpace, "Y", "y", 0.3),
    (Descriptor, "Z", "z", 0.3),
    (Descriptor, "W", "w", 0.3),
    (Rates, "HEAT", "heat", 0.2),
    (Pipeline, "DYE_IN", "dye_in", 0.2),
    (Pipeline, "DYE_OUT", "dye_out", 0.2),
    (Angle, "VANE_1", "wind", 2.0),
    (Angle, "VANE_2", "wind", 3.0),
    (Calendar, "LOAD", "load", 1.0),
    (Calendar, "POWER", "power", 0.1),
];

impl PlantFile {
    pub fn new(features: &Features) -> Self {
        let mut writer = Writer { features, file: Self::default() };
        writer.network();
        writer.other_blocks();
        writer.equipment();
        writer.sensors();
        writer.settings();
        writer.file
    }

    /// The same plant, with its sections and their entries in the opposite order.
    pub fn reversed(mut self) -> Self {
        self.sections.reverse();
        self.sections.iter_mut().for_each(|(_, entries)| entries.reverse());
        self
    }

    pub fn text(&self) -> String {
        let mut text = "name = 'mix'\nperiod = '5min'\n".to_owned();
        if self.has_correlation {
            text += "correlations = [{ sensors = ['F_feed', 'F_transfer'], r = 0.5 }]\n";
        }
        for (section, entries) in &self.sections {
            text += &format!("[{section}]\n");
            text.extend(entries.iter().map(|(name, value)| format!("{name} = {value}\n")));
        }
        text
    }
}
