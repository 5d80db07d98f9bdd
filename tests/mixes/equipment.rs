//! The piece of equipment `U` in a random plant: its entry, what it really does, and its meters.

use crate::truth::{Dice, Figures, HOURS};

/// A meter's tag, its variable and its sigma.
type Meter = (&'static str, &'static str, f64);

#[derive(Clone, Copy, PartialEq)]
pub enum Equipment {
    Exchanger,
    Pump,
    Orifice,
    Tank,
    MixingBox,
    Boiler,
    TurbineStage,
    /// It has a template in the plant file itself.
    Doubler,
}

use Equipment::*;

pub const DOUBLER: &str = "{ parameters = { sigma = 1 }, variables = { '{id}_small' = {}, '{id}_large' = {} }, \
    equations = { '{id} gain' = '{id}_large = 2 * {id}_small' }, sensors = { \
    '{id}-S' = { measures = '{id}_small', sigma = '{sigma}' }, '{id}-L' = { measures = '{id}_large', sigma = 0.5 } } }";

impl Equipment {
    pub fn of_seed(seed: u64) -> Self {
        [Exchanger, Pump, Orifice, Tank, MixingBox, Boiler, TurbineStage, Doubler][seed as usize % 8]
    }

    /// What is tracked drifts fast enough for the filter to settle within the record.
    pub fn keys(self) -> &'static str {
        match self {
            Exchanger => "template = 'exchanger', ua_drift = 0.03",
            Pump => "template = 'pump', efficiency_drift = 0.001",
            Orifice => "template = 'orifice', flow_tag = 'U-F'",
            Tank => "template = 'tank'",
            MixingBox => "template = 'mixing_box'",
            Boiler => "template = 'boiler', efficiency_drift = 0.001",
            TurbineStage => "template = 'turbine_stage', efficiency_drift = 0.001",
            Doubler => "template = 'doubler', sigma = 0.3",
        }
    }

    pub fn meters(self) -> &'static [Meter] {
        match self {
            Exchanger => &[
                ("U-FH", "U_hot", 0.1),
                ("U-THI", "U_hot_in", 0.2),
                ("U-THO", "U_hot_out", 0.2),
                ("U-FC", "U_cold", 0.1),
                ("U-TCI", "U_cold_in", 0.2),
                ("U-TCO", "U_cold_out", 0.2),
            ],
            Pump => &[
                ("U-F", "U_flow", 1.0),
                ("U-PS", "U_suction", 0.02),
                ("U-PD", "U_discharge", 0.02),
                ("U-W", "U_power", 0.15),
            ],
            Orifice => &[("U-F", "U_flow", 0.1), ("U-DP", "U_dp", 0.1)],
            Tank => &[
                ("U-FI", "U_inlet", 0.5),
                ("U-FO", "U_outlet", 0.5),
                ("U-L", "U_level", 0.003),
                ("U-T", "U_temperature", 0.1),
            ],
            MixingBox => &[
                ("U-FO", "U_outdoor_flow", 0.1),
                ("U-FS", "U_supply_flow", 0.2),
                ("U-TO", "U_outdoor", 0.2),
                ("U-TR", "U_returned", 0.2),
                ("U-TM", "U_mixed", 0.2),
            ],
            Boiler => &[
                ("U-FW", "U_feed", 0.1),
                ("U-FS", "U_steam", 0.15),
                ("U-FF", "U_fuel", 0.006),
                ("U-P", "U_pressure", 0.2),
                ("U-TW", "U_feed_temperature", 0.5),
                ("U-TS", "U_steam_temperature", 1.5),
            ],
            TurbineStage => &[
                ("U-F", "U_flow", 0.15),
                ("U-PI", "U_inlet_pressure", 0.2),
                ("U-TI", "U_inlet_temperature", 1.5),
                ("U-PO", "U_outlet_pressure", 0.05),
                ("U-TO", "U_outlet_temperature", 1.5),
                ("U-W", "U_power", 15.0),
            ],
            Doubler => &[("U-S", "U_small", 0.3), ("U-L", "U_large", 0.5)],
        }
    }

    /// One tick's truth, at a `load` near 1. `memory` has how far the tracked figure or the stock is from its start.
    pub fn truth(self, load: f64, memory: &mut f64, dice: &mut Dice) -> Figures {
        match self {
            Exchanger => {
                *memory += dice.normal(0.03);
                // The effectiveness of a counterflow exchanger is (1 − e) / (1 − r e), with e = exp(−NTU (1 − r)).
                let (ua, hot, cold) = (14.0 + *memory, 5.0 * load, 7.5);
                let decay = (-ua / (4.18 * hot) * (1.0 - hot / cold)).exp();
                let cooling = 70.0 * (1.0 - decay) / (1.0 - hot / cold * decay);
                let of_hot = [("U_hot", hot), ("U_hot_in", 90.0), ("U_hot_out", 90.0 - cooling)];
                let of_cold =
                    [("U_cold", cold), ("U_cold_in", 20.0), ("U_cold_out", 20.0 + cooling * hot / cold)];
                of_hot
                    .into_iter()
                    .chain(of_cold)
                    .chain([("U_ua", ua), ("U_duty", 4.18 * hot * cooling)])
                    .collect()
            }
            Pump => {
                *memory += dice.normal(0.001);
                let (flow, head, efficiency) =
                    (100.0 * load, 50.0 - 10.0 * load * load + dice.normal(0.5), 0.75 + *memory);
                let (discharge, power) =
                    (1.5 + 0.098_066_5 * head, 9.806_65 * head * flow / 3600.0 / efficiency);
                let read =
                    [("U_flow", flow), ("U_suction", 1.5), ("U_discharge", discharge), ("U_power", power)];
                read.into_iter().chain([("U_head", head), ("U_efficiency", efficiency)]).collect()
            }
            Orifice => {
                let area = std::f64::consts::FRAC_PI_4 * 0.05 * 0.05;
                [("U_dp", 25.0 * load), ("U_flow", 0.6 * area * (2e6 * 25.0 * load / 0.9375f64).sqrt())]
                    .into()
            }
            Tank => {
                *memory += 50.0 * (load - 1.0) * HOURS;
                let level = (500.0 + *memory) / (1.0 - 0.001 * (20.0 * load - 15.0)) / 100.0;
                [
                    ("U_inlet", 50.0 * load),
                    ("U_outlet", 50.0),
                    ("U_level", level),
                    ("U_temperature", 20.0 * load),
                ]
                .into()
            }
            MixingBox => {
                let (share, read) =
                    (0.25 * load, [("U_supply_flow", 8.0), ("U_outdoor", 6.0), ("U_returned", 22.0)]);
                let mixed = ("U_mixed", 22.0 - 16.0 * share + dice.normal(0.5));
                read.into_iter()
                    .chain([mixed, ("U_outdoor_flow", 8.0 * share), ("U_outdoor_share", share)])
                    .collect()
            }
            Boiler => {
                *memory += dice.normal(0.001);
                // At 40 bar, steam at 400 °C has 3214.4 kJ/kg, boiling water 1087.4, and water at 105 °C 443.1.
                let (feed, efficiency) = (10.0 * load, 0.9 + *memory);
                let duty = feed * (0.98 * 3214.4 + 0.02 * 1087.4 - 443.1);
                let flows =
                    [("U_feed", feed), ("U_steam", 0.98 * feed), ("U_fuel", duty / efficiency / 47_000.0)];
                let state =
                    [("U_pressure", 40.0), ("U_feed_temperature", 105.0), ("U_steam_temperature", 400.0)];
                flows
                    .into_iter()
                    .chain(state)
                    .chain([("U_duty", duty), ("U_efficiency", efficiency)])
                    .collect()
            }
            TurbineStage => {
                *memory += dice.normal(0.001);
                // An isentropic drop to 10 bar is 349.7 kJ/kg. One of 271.2 ends at 250 °C, where cp is 2.22 kJ/kg/K.
                let (efficiency, flow) = (0.78 + *memory, 10.0 * load);
                let drop = 349.7 * efficiency;
                let inlet = [("U_flow", flow), ("U_inlet_pressure", 40.0), ("U_inlet_temperature", 400.0)];
                let outlet =
                    [("U_outlet_pressure", 10.0), ("U_outlet_temperature", 250.0 + (271.2 - drop) / 2.22)];
                let results = [("U_power", flow * drop), ("U_drop", drop), ("U_efficiency", efficiency)];
                inlet.into_iter().chain(outlet).chain(results).collect()
            }
            Doubler => [("U_small", 10.0 * load), ("U_large", 20.0 * load)].into(),
        }
    }
}
