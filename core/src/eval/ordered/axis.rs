//! Turns every inequality into the same one: `point < corner`, on plain numbers.

use crate::data::{NULL, Relation};
use crate::query::{End, Inequality};

/// The coordinates of some rows. That of a code is `(code ^ flip) + add`, wrapping.
#[derive(Clone, Copy)]
pub struct Axis<'a> {
    codes: &'a [u32],
    flip: u32,
    add: u32,
    null: u32,
    /// No coordinate of a corner is above this, and none of a point reaches it.
    pub top: u32,
}

impl<'a> Axis<'a> {
    /// The rows of `relation` as points. The lower a point, the better a witness it is.
    pub fn points(relation: &'a Relation, end: End) -> Self {
        let column = relation.column(end.var);
        let domain = column.domain as u32;
        let (flip, add) = if end.is_lesser { (0, 0) } else { (u32::MAX, domain + 1) };
        Self { codes: &column.codes, flip, add, null: if end.null_passes { 0 } else { domain + 1 }, top: domain + 2 }
    }

    /// Points whose coordinates are known.
    pub fn plain(coordinates: &'a [u32], top: u32) -> Self {
        Self { codes: coordinates, flip: 0, add: 0, null: 0, top }
    }

    /// Corners that are above `top - point` exactly where these are not above `point`.
    pub fn negated(self) -> Self {
        let mirror = |coordinate: u32| self.top.wrapping_sub(coordinate).wrapping_add(1);
        Self { flip: !self.flip, add: mirror(self.add).wrapping_add(1), null: mirror(self.null), ..self }
    }

    #[inline]
    pub fn at(&self, row: usize) -> u32 {
        let code = self.codes[row];
        if code == NULL { self.null } else { (code ^ self.flip).wrapping_add(self.add) }
    }

    /// The code that has a coordinate.
    #[inline]
    pub fn code(&self, coordinate: u32) -> u32 {
        if coordinate == self.null { NULL } else { coordinate.wrapping_sub(self.add) ^ self.flip }
    }
}

#[derive(Clone, Copy)]
pub struct Dimension<'a> {
    pub points: Axis<'a>,
    pub corners: Axis<'a>,
}

impl<'a> Dimension<'a> {
    /// One end of `inequality` is in `atom`, and the other in `host` alone.
    pub fn new(inequality: &Inequality, atom: &'a Relation, host: &'a Relation) -> Self {
        let (own, theirs) = inequality.seen_from(atom.vars());
        let points = Axis::points(atom, own);
        let corners = Axis {
            codes: &host.column(theirs.var).codes,
            add: points.add + u32::from(!inequality.is_strict),
            null: if theirs.null_passes { points.top } else { 1 },
            ..points
        };
        Self { points, corners }
    }
}
