//! Typed indexes, and sets of variables.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Index, IndexMut, Sub};

use serde::{Deserialize, Serialize};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub usize);

        impl<T> Index<$name> for Vec<T> {
            type Output = T;
            fn index(&self, id: $name) -> &T {
                &self[id.0]
            }
        }

        impl<T> IndexMut<$name> for Vec<T> {
            fn index_mut(&mut self, id: $name) -> &mut T {
                &mut self[id.0]
            }
        }
    )*};
}

ids! {
    /// A variable of a query.
    VarId;
    /// An atom of a query.
    AtomId;
    /// A predicate of a query.
    PredicateId;
    /// A bag of a decomposition.
    BagId;
    /// An input plan. Several tables may read the same one.
    SourceId;
    /// An entry of a FROM clause: the rows of a source, padded if an outer join asks for it.
    TableId;
    /// A column of a source or of a padded table.
    ColumnId;
    /// An expression that only the host can evaluate.
    ExprId;
}

const WORDS: usize = 4;

/// The most variables that a query may have.
pub const MAX_VARIABLES: usize = WORDS * 64;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VarSet([u64; WORDS]);

impl VarSet {
    pub const EMPTY: Self = Self([0; WORDS]);

    #[inline]
    pub fn of(var: VarId) -> Self {
        Self::EMPTY.with(var)
    }

    #[inline]
    pub fn with(mut self, var: VarId) -> Self {
        self.0[var.0 / 64] |= 1 << (var.0 % 64);
        self
    }

    #[inline]
    pub fn without(self, var: VarId) -> Self {
        self - Self::of(var)
    }

    #[inline]
    pub fn contains(self, var: VarId) -> bool {
        self.0[var.0 / 64] >> (var.0 % 64) & 1 == 1
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    #[inline]
    pub fn len(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    #[inline]
    pub fn is_subset(self, other: Self) -> bool {
        (self - other).is_empty()
    }

    #[inline]
    pub fn meets(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    #[inline]
    pub fn first(self) -> Option<VarId> {
        let word = self.0.iter().position(|&word| word != 0)?;
        Some(VarId(word * 64 + self.0[word].trailing_zeros() as usize))
    }

    #[inline]
    pub fn iter(mut self) -> impl Iterator<Item = VarId> + Clone {
        std::iter::from_fn(move || self.first().inspect(|var| self.0[var.0 / 64] &= !(1 << (var.0 % 64))))
    }

    #[inline]
    fn zip(self, other: Self, op: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|i| op(self.0[i], other.0[i])))
    }
}

impl BitOr for VarSet {
    type Output = Self;
    #[inline]
    fn bitor(self, other: Self) -> Self {
        self.zip(other, |a, b| a | b)
    }
}

impl BitOrAssign for VarSet {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl BitAnd for VarSet {
    type Output = Self;
    #[inline]
    fn bitand(self, other: Self) -> Self {
        self.zip(other, |a, b| a & b)
    }
}

impl Sub for VarSet {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        self.zip(other, |a, b| a & !b)
    }
}

impl FromIterator<VarId> for VarSet {
    fn from_iter<I: IntoIterator<Item = VarId>>(vars: I) -> Self {
        vars.into_iter().fold(Self::EMPTY, Self::with)
    }
}

/// The union of the sets.
impl FromIterator<VarSet> for VarSet {
    fn from_iter<I: IntoIterator<Item = VarSet>>(sets: I) -> Self {
        sets.into_iter().fold(Self::EMPTY, Self::bitor)
    }
}

impl fmt::Debug for VarSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(|var| var.0)).finish()
    }
}
