//! Values, and what SQL's operators make of them.

use std::cmp::Ordering;

#[derive(Clone, Copy, Debug)]
pub enum Value {
    Null,
    Truth(bool),
    Integer(i64),
    /// A position among the ascending values of the world's key type.
    Key(usize),
    Float(f64),
}

impl Value {
    pub fn is_null(self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn truth(self) -> Option<bool> {
        if let Self::Truth(truth) = self { Some(truth) } else { None }
    }

    pub fn float(self) -> f64 {
        match self {
            Self::Integer(value) => value as f64,
            Self::Float(value) => value,
            other => panic!("{other:?} is no number"),
        }
    }

    /// Whether it is one of the floats on which DataFusion's own operators disagree with each other.
    pub fn is_special(self) -> bool {
        matches!(self, Self::Float(value) if !value.is_finite() || (value == 0.0 && value.is_sign_negative()))
    }

    /// As `GROUP BY` and `DISTINCT` give it back.
    pub fn grouped(self) -> Self {
        if let Self::Float(value) = self { Self::Float(value + 0.0) } else { self }
    }

    pub fn abs(self) -> Self {
        match self {
            Self::Integer(value) => Self::Integer(value.abs()),
            Self::Float(value) => Self::Float(value.abs()),
            other => other,
        }
    }

    /// The order of `MIN` and `MAX`, in which `-0.0` comes before `0.0`.
    pub fn rank(&self, other: &Self) -> Ordering {
        match (*self, *other) {
            (Self::Null, _) | (_, Self::Null) => other.is_null().cmp(&self.is_null()),
            (Self::Truth(a), Self::Truth(b)) => a.cmp(&b),
            (Self::Integer(a), Self::Integer(b)) => a.cmp(&b),
            (Self::Key(a), Self::Key(b)) => a.cmp(&b),
            (a, b) => a.float().total_cmp(&b.float()),
        }
    }

    /// `None` for a division by zero.
    pub fn apply(self, op: &str, other: Self) -> Option<Self> {
        Some(match (op, self, other) {
            ("AND", ..) => !any([!self, !other]),
            ("OR", ..) => any([self, other]),
            ("IS NOT DISTINCT FROM", ..) => Self::Truth(self == other),
            ("IS DISTINCT FROM", ..) => Self::Truth(self != other),
            (_, Self::Null, _) | (_, _, Self::Null) => Self::Null,
            ("=", ..) => Self::Truth(self == other),
            ("<>", ..) => Self::Truth(self != other),
            ("<", ..) => Self::Truth(self < other),
            ("<=", ..) => Self::Truth(self <= other),
            (">", ..) => Self::Truth(self > other),
            (">=", ..) => Self::Truth(self >= other),
            ("+", Self::Integer(a), Self::Integer(b)) => Self::Integer(a + b),
            ("-", Self::Integer(a), Self::Integer(b)) => Self::Integer(a - b),
            ("/", Self::Integer(a), Self::Integer(b)) => Self::Integer(a.checked_div(b)?),
            ("+", ..) => Self::Float(self.float() + other.float()),
            ("-", ..) => Self::Float(self.float() - other.float()),
            ("*", ..) => Self::Float(self.float() * other.float()),
            ("/", ..) => Self::Float(self.float() / other.float()),
            _ => panic!("{op} is no operator"),
        })
    }
}

pub fn any(truths: impl IntoIterator<Item = Value>) -> Value {
    let strength = |truth: &Value| truth.truth().map_or(1, |truth| 2 * u8::from(truth));
    truths.into_iter().max_by_key(strength).unwrap_or(Value::Truth(false))
}

impl std::ops::Not for Value {
    type Output = Self;

    fn not(self) -> Self {
        self.truth().map_or(Self::Null, |truth| Self::Truth(!truth))
    }
}

/// The order of comparisons and of groups, with NULL first.
impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        self.grouped().rank(&other.grouped())
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value {}
