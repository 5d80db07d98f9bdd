//! The expression tree, and its reduction to a form.

use super::Table;
use std::sync::Arc;

#[derive(Debug, Clone, PartialEq)]
pub enum Expr {
    Number(f64),
    Variable {
        index: u32,
        back: u32,
    },
    /// Weighted parts. It is flat, so that a balance of thousands of streams is not deep.
    Sum(Vec<(f64, Expr)>),
    Binary(Binary, Box<[Expr; 2]>),
    Unary(Unary, Box<Expr>),
    Lookup(Arc<Table>, Box<Expr>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Binary {
    Multiply,
    Divide,
    Power,
    Min,
    Max,
    LogMean,
    Steam(super::steam::Property),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Unary {
    Sqrt,
    Exp,
    Ln,
    Log10,
    Abs,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
}

impl Binary {
    pub const NAMED: [(&str, Self); 3] = [("pow", Self::Power), ("min", Self::Min), ("max", Self::Max)];

    pub fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power => a.powf(b),
            Self::Min => a.min(b),
            Self::Max => a.max(b),
            Self::LogMean => super::log_mean::value(a, b),
            Self::Steam(property) => property.at(a, b),
        }
    }
}

impl Unary {
    pub const NAMED: [(&str, Self); 14] = [
        ("sqrt", Self::Sqrt),
        ("exp", Self::Exp),
        ("ln", Self::Ln),
        ("log10", Self::Log10),
        ("abs", Self::Abs),
        ("sin", Self::Sin),
        ("cos", Self::Cos),
        ("tan", Self::Tan),
        ("asin", Self::Asin),
        ("acos", Self::Acos),
        ("atan", Self::Atan),
        ("sinh", Self::Sinh),
        ("cosh", Self::Cosh),
        ("tanh", Self::Tanh),
    ];

    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Sqrt => x.sqrt(),
            Self::Exp => x.exp(),
            Self::Ln => x.ln(),
            Self::Log10 => x.log10(),
            Self::Abs => x.abs(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Asin => x.asin(),
            Self::Acos => x.acos(),
            Self::Atan => x.atan(),
            Self::Sinh => x.sinh(),
            Self::Cosh => x.cosh(),
            Self::Tanh => x.tanh(),
        }
    }
}

impl Expr {
    /// Builds a sum, folding it where all parts are numbers. The other constructors fold likewise.
    pub fn sum(parts: Vec<(f64, Expr)>) -> Self {
        let folded = parts.iter().map(|(weight, part)| Some(weight * part.as_number()?)).sum::<Option<f64>>();
        folded.map_or(Self::Sum(parts), Self::Number)
    }

    pub fn binary(op: Binary, a: Expr, b: Expr) -> Self {
        match (op, a.as_number(), b.as_number()) {
            (_, Some(a), Some(b)) => Self::Number(op.apply(a, b)),
            (Binary::Multiply, Some(factor), _) => Self::Sum(vec![(factor, b)]),
            (Binary::Multiply, _, Some(factor)) => Self::Sum(vec![(factor, a)]),
            (Binary::Divide, _, Some(divisor)) => Self::Sum(vec![(1.0 / divisor, a)]),
            (Binary::Power, _, Some(1.0)) => a,
            _ => Self::Binary(op, Box::new([a, b])),
        }
    }

    pub fn unary(op: Unary, x: Expr) -> Self {
        x.as_number().map_or_else(|| Self::Unary(op, Box::new(x)), |x| Self::Number(op.apply(x)))
    }

    pub fn as_number(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }

    /// The same expression `ticks` earlier.
    pub fn earlier(&self, ticks: u32) -> Self {
        self.substituted(&|index, back| Self::Variable { index, back: back + ticks })
    }

    /// With each variable replaced by what `with` makes of its index and its ticks back.
    pub fn substituted(&self, with: &impl Fn(u32, u32) -> Self) -> Self {
        match self {
            Self::Number(number) => Self::Number(*number),
            Self::Variable { index, back } => with(*index, *back),
            Self::Sum(parts) => {
                Self::Sum(parts.iter().map(|(w, part)| (*w, part.substituted(with))).collect())
            }
            Self::Binary(op, both) => {
                Self::Binary(*op, Box::new(both.each_ref().map(|x| x.substituted(with))))
            }
            Self::Unary(op, x) => Self::Unary(*op, Box::new(x.substituted(with))),
            Self::Lookup(table, x) => Self::Lookup(table.clone(), Box::new(x.substituted(with))),
        }
    }

    /// The change over one tick, times `factor`.
    pub fn change(self, factor: f64) -> Self {
        let before = self.earlier(1);
        Self::sum(vec![(factor, self), (-factor, before)])
    }

    /// Calls `visit` on every node.
    pub fn walk(&self, visit: &mut impl FnMut(&Expr)) {
        visit(self);
        match self {
            Self::Number(_) | Self::Variable { .. } => {}
            Self::Sum(parts) => parts.iter().for_each(|(_, part)| part.walk(visit)),
            Self::Binary(_, both) => both.iter().for_each(|x| x.walk(visit)),
            Self::Unary(_, x) | Self::Lookup(_, x) => x.walk(visit),
        }
    }

    /// Whether every number in it is finite.
    pub fn is_finite(&self) -> bool {
        let mut is_finite = true;
        self.walk(&mut |part| match part {
            Self::Number(number) => is_finite &= number.is_finite(),
            Self::Sum(parts) => is_finite &= parts.iter().all(|part| part.0.is_finite()),
            _ => {}
        });
        is_finite
    }
}
