//! Finds out whether a broker has retained messages and QoS 1.
//!
//! A broker that lacks either refuses a last will that has it, and under MQTT 3.1.1 cannot say why. So plainer wills
//! are tried in turn. But a broker that is starting, or that limits connections, hangs up too. So a plainer will counts
//! only once the full one has failed again, after pauses as long as the one before the plainer will passed.

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Will {
    pub is_retained: bool,
    pub has_qos_1: bool,
}

const WILLS: [Will; 4] = [
    Will { is_retained: true, has_qos_1: true },
    Will { is_retained: false, has_qos_1: true },
    Will { is_retained: true, has_qos_1: false },
    Will { is_retained: false, has_qos_1: false },
];
/// The full will must fail this many more times.
const CONTROLS: u32 = 2;

/// Its numbers are places in `WILLS`.
#[derive(Default)]
pub struct WillSearch {
    next: usize,
    /// A plainer will that has passed once, and how often the full one has failed since.
    passed: Option<usize>,
    controls: u32,
    confirmed: Option<usize>,
}

impl WillSearch {
    pub fn next(&self) -> Will {
        WILLS[self.next]
    }

    pub fn is_confirming(&self) -> bool {
        self.passed.is_some()
    }

    /// The broker has hung up in a way that the will may explain.
    pub fn note_failure(&mut self) {
        self.next = match (self.next, self.passed) {
            (0, Some(passed)) => {
                self.controls += 1;
                if self.controls < CONTROLS { 0 } else { passed }
            }
            (_, Some(_)) => {
                self.passed = None;
                0
            }
            (0, None) => self.confirmed.unwrap_or(1),
            (failed, None) if self.confirmed.take() == Some(failed) => 0,
            (failed, None) => (failed + 1) % WILLS.len(),
        };
    }

    /// The broker has taken the will. Returns whether the connection is to be kept.
    pub fn note_success(&mut self) -> bool {
        let will = std::mem::take(&mut self.next);
        let is_sure = will == 0 || self.passed == Some(will) || self.confirmed == Some(will);
        self.passed = (!is_sure).then_some(will);
        self.confirmed = (is_sure && will > 0).then_some(will);
        self.controls = 0;
        is_sure
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The will that is kept, where `passes` says whether the broker takes each attempt.
    fn kept(passes: impl Fn(usize, Will) -> bool) -> Will {
        let mut search = WillSearch::default();
        for attempt in 0..20 {
            let will = search.next();
            if !passes(attempt, will) {
                search.note_failure();
            } else if search.note_success() {
                return will;
            }
        }
        panic!("no will was kept")
    }

    #[test]
    fn a_plainer_will_is_kept_only_where_the_broker_needs_it() {
        assert_eq!(kept(|_, will| !will.is_retained), WILLS[1]);
        assert_eq!(kept(|_, will| !will.has_qos_1), WILLS[2]);
        for first in 1..8 {
            assert_eq!(kept(|attempt, _| attempt >= first), WILLS[0]);
            assert_eq!(kept(|attempt, _| attempt >= first && (attempt - first) % 2 == 0), WILLS[0]);
        }
    }
}
