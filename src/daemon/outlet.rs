//! The one seam for where a plant's results go.

use super::mqtt::Message;
use crate::archive::{Archive, ModelPeriod};
use crate::engine::{Period, Plant};

#[derive(Clone, Copy)]
pub enum News<'a> {
    /// The plant's report has a tick, with these of its periods. One that `is_provisional` may be given again.
    Tick { totals: &'a [&'a Period], is_provisional: bool },
    /// A command or a restatement has changed the alarms that the report has, and these periods.
    Changes { restated: &'a [ModelPeriod] },
}

pub trait Outlet {
    /// It adds to the `messages` whatever is for the broker.
    fn tell(&mut self, plant: &Plant, news: News, messages: &mut Vec<Message>);
}

impl Outlet for Archive {
    fn tell(&mut self, plant: &Plant, news: News, _: &mut Vec<Message>) {
        self.add_alarms(plant);
        match news {
            News::Tick { totals, is_provisional } => {
                if !is_provisional {
                    self.add_result(plant);
                }
                totals.iter().for_each(|period| self.add_period(plant, plant.model(), period));
            }
            News::Changes { restated } => {
                restated.iter().for_each(|(model, period)| self.add_period(plant, model, period))
            }
        }
    }
}

impl<T: Outlet> Outlet for Option<T> {
    fn tell(&mut self, plant: &Plant, news: News, messages: &mut Vec<Message>) {
        if let Some(outlet) = self {
            outlet.tell(plant, news, messages);
        }
    }
}

impl<A: Outlet, B: Outlet> Outlet for (&mut A, &mut B) {
    fn tell(&mut self, plant: &Plant, news: News, messages: &mut Vec<Message>) {
        self.0.tell(plant, news, messages);
        self.1.tell(plant, news, messages);
    }
}
