//! A condition on the readings, such as `pump > 0 and not bypass`.

use super::{Form, Scratch};

#[derive(Debug, Clone)]
pub enum When {
    /// Over the readings: its terms' variables are sensors.
    Compare(Form, Comparison),
    Not(Box<When>),
    /// It also holds while the readings do not tell.
    Unless(Box<When>),
    All(Vec<When>),
    Any(Vec<When>),
}

/// Whether it holds below zero, at zero and above.
#[derive(Debug, Clone, Copy)]
pub struct Comparison([bool; 3]);

impl Comparison {
    pub const NOT_ZERO: Self = Self([true, false, true]);
    pub const NAMED: [(&str, Self); 6] = [
        ("<=", Self([true, true, false])),
        (">=", Self([false, true, true])),
        ("==", Self([false, true, false])),
        ("!=", Self::NOT_ZERO),
        ("<", Self([true, false, false])),
        (">", Self([false, false, true])),
    ];
}

impl When {
    /// None if the readings do not tell.
    pub fn holds(&self, readings: &[f64]) -> Option<bool> {
        let decided_by = |all: &[Self], decisive: bool| {
            let each = || all.iter().map(|condition| condition.holds(readings));
            if each().any(|holds| holds == Some(decisive)) {
                Some(decisive)
            } else {
                each().all(|holds| holds.is_some()).then_some(!decisive)
            }
        };
        match self {
            Self::Compare(form, how) => {
                let side = form
                    .value(|term| readings[term.variable as usize], &mut Scratch::default())
                    .partial_cmp(&0.0)?;
                Some(how.0[(side as i8 + 1) as usize])
            }
            Self::Not(inner) => inner.holds(readings).map(|holds| !holds),
            Self::Unless(inner) => Some(inner.holds(readings) != Some(true)),
            Self::All(all) => decided_by(all, false),
            Self::Any(all) => decided_by(all, true),
        }
    }

    pub(super) fn reaches_back(&self) -> bool {
        match self {
            Self::Compare(form, _) => form.reach() > 0,
            Self::Not(inner) | Self::Unless(inner) => inner.reaches_back(),
            Self::All(all) | Self::Any(all) => all.iter().any(Self::reaches_back),
        }
    }
}
