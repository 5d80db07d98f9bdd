//! Index types, for where a whole plant's numbers meet those of its parts.
//!
//! A plant is estimated in parts, each a `Model` with numbers of its own. Reports, alarms and commands go by
//! `SensorId` and `VariableId`, which are the whole plant's. The diagnosis goes by `RowId`, which is the part's.

use super::{Sensor, Variable};
use serde::{Deserialize, Serialize};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Index, IndexMut};

pub trait Id: Copy {
    fn new(number: usize) -> Self;
    fn number(self) -> usize;

    /// The first `count` of them.
    fn below(count: usize) -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..count).map(Self::new)
    }
}

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub usize);

        impl Id for $name {
            #[inline]
            fn new(number: usize) -> Self {
                Self(number)
            }

            #[inline]
            fn number(self) -> usize {
                self.0
            }
        }
    };
}

id! {
    /// A sensor of the whole plant.
    SensorId
}
id! {
    /// A variable of the whole plant.
    VariableId
}
id! {
    /// One of a part's sensors or, after those, of its equations. It is the estimator's channel of that number.
    RowId
}

impl Index<SensorId> for Vec<Sensor> {
    type Output = Sensor;

    fn index(&self, sensor: SensorId) -> &Sensor {
        &self[sensor.0]
    }
}

impl Index<VariableId> for Vec<Variable> {
    type Output = Variable;

    fn index(&self, variable: VariableId) -> &Variable {
        &self[variable.0]
    }
}

/// A `Vec` that only an `I` can index.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct By<I, T>(Vec<T>, #[serde(skip)] PhantomData<I>);

impl<I: Id, T> By<I, T> {
    pub fn get(&self, id: I) -> Option<&T> {
        self.0.get(id.number())
    }

    pub fn ids(&self) -> impl DoubleEndedIterator<Item = I> + Clone + use<I, T> {
        I::below(self.len())
    }

    pub fn pairs(&self) -> impl Iterator<Item = (I, &T)> + Clone {
        self.ids().zip(&self.0)
    }

    /// Where an item stands, if they are ascending.
    pub fn find(&self, item: &T) -> Option<I>
    where
        T: Ord,
    {
        self.0.binary_search(item).ok().map(I::new)
    }
}

impl<I: Id, T> Index<I> for By<I, T> {
    type Output = T;

    #[inline]
    fn index(&self, id: I) -> &T {
        &self.0[id.number()]
    }
}

impl<I: Id, T> IndexMut<I> for By<I, T> {
    #[inline]
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.0[id.number()]
    }
}

impl<I, T> Deref for By<I, T> {
    type Target = Vec<T>;

    fn deref(&self) -> &Vec<T> {
        &self.0
    }
}

impl<I, T> DerefMut for By<I, T> {
    fn deref_mut(&mut self) -> &mut Vec<T> {
        &mut self.0
    }
}

impl<I, T> From<Vec<T>> for By<I, T> {
    fn from(items: Vec<T>) -> Self {
        Self(items, PhantomData)
    }
}

impl<I, T> FromIterator<T> for By<I, T> {
    fn from_iter<Items: IntoIterator<Item = T>>(items: Items) -> Self {
        Vec::from_iter(items).into()
    }
}

impl<'a, I, T> IntoIterator for &'a By<I, T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl<I, T> Default for By<I, T> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<I, T: Clone> Clone for By<I, T> {
    fn clone(&self) -> Self {
        self.0.clone().into()
    }

    fn clone_from(&mut self, other: &Self) {
        self.0.clone_from(&other.0);
    }
}
