//! For each corner, the weight of the points that are below it in every dimension.
//!
//! | Dimensions | Method | Cost |
//! |---|---|---|
//! | any, with few points or few corners | test each pair | n · m |
//! | 1 | prefix sums | a sort |
//! | 2 | sweep along one, with a Fenwick tree on the other | n log n |
//! | d | halve one; between the halves it no longer matters | n logᵈ⁻¹ n |
//!
//! A band or an overlap is two dimensions, but no point fails both. Those that pass both are then those that pass the
//! one, plus those that pass the other, less all of them. That saves a dimension wherever weights subtract exactly.

use std::ops::Range;

use itertools::{Itertools, partition};

use super::events::Events;
use crate::data::{Buffer, Context, Result, Weight};

/// The pairs that are tested in the time that it takes to sort a row, if they lie side by side and if they do not.
const PAIRS_PER_ROW: (usize, usize) = (24, 4);
/// The most pairs of dimensions that are taken apart by subtraction. Each triples the terms.
const MAX_SUBTRACTIONS: usize = 4;
/// Coordinates index an array themselves if they span at most this many numbers for each row.
const SPARSENESS: usize = 2;
/// The points that are laid side by side, to be tested against one corner after another.
const BLOCK: usize = 256;

/// A set of dimensions, a bit for each.
#[derive(Clone, Copy)]
struct Dimensions(u32);

impl Dimensions {
    fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let rest = |bits: &u32| Some(bits & (bits - 1)).filter(|&bits| bits != 0);
        std::iter::successors(Some(self.0).filter(|&bits| bits != 0), rest).map(|bits| bits.trailing_zeros() as usize)
    }

    fn contains(self, dimension: usize) -> bool {
        self.0 >> dimension & 1 == 1
    }

    fn without(self, dimension: usize) -> Self {
        Self(self.0 & !(1 << dimension))
    }
}

/// Which of two sums a term is added to. The second is subtracted from the first at the end.
#[derive(Clone, Copy)]
enum Sign {
    Plus,
    Minus,
}

/// Some corners and points. They share one numbering, in which the corners come first.
pub struct Dominance<'a, W> {
    cx: &'a Context,
    /// For each dimension.
    pub coordinates: Vec<Buffer<u32>>,
    /// Empty if every point weighs one.
    pub weights: Buffer<W>,
    corners: usize,
    sums: [Buffer<W>; 2],
    /// For each dimension, the lowest point and the highest corner of the current key.
    spans: Vec<(u32, u32)>,
    /// The pairs of dimensions of which no point of the current key fails both.
    exclusive: Vec<(usize, usize)>,
    numbers: Buffer<u32>,
    block: Buffer<u32>,
    events: Events,
    /// The slot of each point in `tree`, and for each corner the number of slots that are below it.
    slots: Buffer<u32>,
    tree: Buffer<W>,
}

impl<'a, W: Weight> Dominance<'a, W> {
    pub fn new(cx: &'a Context, dimensions: usize) -> Self {
        Self {
            cx,
            coordinates: (0..dimensions).map(|_| Buffer::new(cx)).collect(),
            weights: Buffer::new(cx),
            corners: 0,
            sums: [Buffer::new(cx), Buffer::new(cx)],
            spans: vec![(0, 0); dimensions],
            exclusive: vec![],
            numbers: Buffer::new(cx),
            block: Buffer::new(cx),
            events: Events::new(cx),
            slots: Buffer::new(cx),
            tree: Buffer::new(cx),
        }
    }

    /// Makes room for other corners and points. The caller fills in their coordinates and weights.
    pub fn reset(&mut self, corners: usize) -> Result<()> {
        self.corners = corners;
        self.coordinates.iter_mut().for_each(Buffer::clear);
        self.weights.clear();
        self.sums.iter_mut().for_each(Buffer::clear);
        self.sums[0].lengthen(corners, W::ZERO)
    }

    /// The sum of each corner.
    pub fn sums(&self) -> &[W] {
        &self.sums[0]
    }

    /// Finds the sums of the corners of one key.
    #[inline]
    pub fn add(&mut self, corners: Range<usize>, points: Range<usize>) -> Result<()> {
        let is_few = corners.len() * points.len() <= PAIRS_PER_ROW.0 * (corners.len() + points.len());
        match self.coordinates.len() {
            1 if is_few => self.test_ranges::<1>(corners, points),
            2 if is_few => self.test_ranges::<2>(corners, points),
            3 if is_few => self.test_ranges::<3>(corners, points),
            _ => return self.add_many(corners, points),
        }
        Ok(())
    }

    #[inline]
    fn test_ranges<const D: usize>(&mut self, corners: Range<usize>, points: Range<usize>) {
        let len = points.len();
        let own: [&[u32]; D] = std::array::from_fn(|dimension| &self.coordinates[dimension][points.start..][..len]);
        let weights = self.weights.get(points);
        for corner in corners {
            let limits: [u32; D] = std::array::from_fn(|dimension| self.coordinates[dimension][corner]);
            let passes = |point: usize| (0..D).fold(true, |all, d| all & (own[d][point] < limits[d]));
            self.sums[0][corner] = match weights {
                None => W::of((0..len).map(|point| u32::from(passes(point))).sum::<u32>() as usize),
                Some(weights) => (0..len).map(|p| if passes(p) { weights[p] } else { W::ZERO }).fold(W::ZERO, W::add),
            };
        }
    }

    fn add_many(&mut self, corners: Range<usize>, points: Range<usize>) -> Result<()> {
        let mut numbers = std::mem::replace(&mut self.numbers, Buffer::new(self.cx));
        numbers.clear();
        numbers.extend(corners.start as u32..corners.end as u32)?;
        numbers.extend(points.start as u32..points.end as u32)?;
        self.slots.lengthen(points.end, 0)?;
        let (mut own_corners, mut own_points) = numbers.split_at_mut(corners.len());
        let dimensions = self.trim((&mut own_corners, corners.clone()), (&mut own_points, points));
        self.find_exclusive(own_corners, own_points, dimensions);
        if !self.exclusive.is_empty() {
            self.sums[1].lengthen(self.corners, W::ZERO)?;
        }
        self.sum(own_corners, own_points, dimensions, Sign::Plus)?;
        if let ([plus, minus], false) = (&mut self.sums, self.exclusive.is_empty()) {
            corners.for_each(|corner| plus[corner] = plus[corner].minus(minus[corner]).expect("the total is exact"));
        }
        self.numbers = numbers;
        Ok(())
    }

    /// Drops the corners and points that match nothing, as NULLs do, and returns the dimensions that some pair may fail.
    fn trim(
        &mut self,
        (corners, all_corners): (&mut &mut [u32], Range<usize>),
        (points, all_points): (&mut &mut [u32], Range<usize>),
    ) -> Dimensions {
        let mut dimensions = Dimensions(0);
        for (dimension, coordinates) in self.coordinates.iter().enumerate() {
            let (low_corner, high_corner) = extremes(&coordinates[all_corners.clone()]);
            let (low_point, high_point) = extremes(&coordinates[all_points.clone()]);
            if high_point >= high_corner {
                retain(points, |point| coordinates[point as usize] < high_corner);
            }
            if low_corner <= low_point {
                retain(corners, |corner| coordinates[corner as usize] > low_point);
            }
            self.spans[dimension] = (low_point, high_corner);
            dimensions.0 |= u32::from(high_point >= low_corner) << dimension;
        }
        dimensions
    }

    /// A point that fails two dimensions has at least the corner's sum of the two coordinates.
    fn find_exclusive(&mut self, corners: &[u32], points: &[u32], mut dimensions: Dimensions) {
        self.exclusive.clear();
        let terms = W::of(3usize.pow(MAX_SUBTRACTIONS as u32));
        if dimensions.iter().nth(1).is_none() || self.total(points).mul(terms).minus(W::ZERO).is_none() {
            return;
        }
        for (first, second) in dimensions.iter().tuple_combinations() {
            if dimensions.contains(first) && dimensions.contains(second) && self.exclusive.len() < MAX_SUBTRACTIONS {
                let (a, b) = (&self.coordinates[first][..], &self.coordinates[second][..]);
                let both = |&own: &u32| u64::from(a[own as usize]) + u64::from(b[own as usize]);
                let least = corners.iter().map(both).min().unwrap_or(0);
                if points.iter().all(|point| both(point) < least) {
                    self.exclusive.push((first, second));
                    dimensions = dimensions.without(first).without(second);
                }
            }
        }
    }

    fn total(&self, points: &[u32]) -> W {
        match self.weights.is_empty() {
            true => W::of(points.len()),
            false => points.iter().map(|&point| self.weights[point as usize]).fold(W::ZERO, W::add),
        }
    }

    fn sum(&mut self, corners: &mut [u32], points: &mut [u32], dimensions: Dimensions, sign: Sign) -> Result<()> {
        let Some(first) = dimensions.iter().next() else {
            let (total, sums) = (self.total(points), &mut self.sums[sign as usize]);
            corners.iter().for_each(|&corner| sums[corner as usize] = sums[corner as usize].add(total));
            return Ok(());
        };
        if is_few(corners, points, dimensions) {
            return self.test_pairs(corners, points, dimensions, sign);
        }
        self.cx.check()?;
        if let Some(&(a, b)) = self.exclusive.iter().find(|(a, b)| dimensions.contains(*a) && dimensions.contains(*b)) {
            self.sum(corners, points, dimensions.without(a), sign)?;
            self.sum(corners, points, dimensions.without(b), sign)?;
            let opposite = if matches!(sign, Sign::Plus) { Sign::Minus } else { Sign::Plus };
            return self.sum(corners, points, dimensions.without(a).without(b), opposite);
        }
        let span = |&dimension: &usize| self.spans[dimension].1 - self.spans[dimension].0;
        let narrowest = dimensions.iter().min_by_key(span).unwrap_or(first);
        match dimensions.without(narrowest).iter().at_most_one() {
            Ok(None) => self.prefix_sums(corners, points, narrowest, sign),
            Ok(Some(other)) => self.sweep(corners, points, (other, narrowest), sign),
            Err(_) => self.halve(corners, points, dimensions, (narrowest, self.spans[narrowest]), sign),
        }
    }

    fn test_pairs(&mut self, corners: &[u32], points: &[u32], dimensions: Dimensions, sign: Sign) -> Result<()> {
        let (mut passes, sums) = ([0u32; BLOCK], &mut self.sums[sign as usize][..]);
        for points in points.chunks(BLOCK) {
            self.cx.check()?;
            self.block.clear();
            for coordinates in dimensions.iter().map(|dimension| &self.coordinates[dimension][..]) {
                self.block.extend(points.iter().map(|&point| coordinates[point as usize]))?;
            }
            let passes = &mut passes[..points.len()];
            for corner in corners.iter().map(|&corner| corner as usize) {
                passes.fill(1);
                for (dimension, block) in dimensions.iter().zip(self.block.chunks_exact(points.len())) {
                    let limit = self.coordinates[dimension][corner];
                    passes.iter_mut().zip(block).for_each(|(passes, &own)| *passes &= u32::from(own < limit));
                }
                let below = points.iter().zip(&*passes).filter(|(_, passes)| **passes == 1);
                sums[corner] = match self.weights.is_empty() {
                    true => sums[corner].add(W::of(passes.iter().sum::<u32>() as usize)),
                    false => below.map(|(&point, _)| self.weights[point as usize]).fold(sums[corner], W::add),
                };
            }
        }
        Ok(())
    }

    /// Fills in `slots`, and makes `tree` that many zeros and one more.
    fn assign_slots(&mut self, corners: &[u32], points: &[u32], dimension: usize) -> Result<()> {
        let (coordinates, (low, high)) = (&self.coordinates[dimension][..], self.spans[dimension]);
        let (slots, mut len) = (&mut self.slots[..], high - low);
        if len as usize <= SPARSENESS * (corners.len() + points.len()) {
            for numbers in [corners, points] {
                numbers.iter().for_each(|&own| slots[own as usize] = coordinates[own as usize] - low);
            }
        } else {
            // Points with no corner between them share a slot.
            let (mut slot, mut follows_point) = (0, false);
            for own in self.events.sort(self.cx, coordinates, corners, points)?.iter().map(|&own| own as u32 as usize) {
                slot += u32::from(follows_point & (own < self.corners));
                (slots[own], follows_point) = (slot, own >= self.corners);
            }
            len = slot + 1;
        }
        self.tree.clear();
        self.tree.lengthen(len as usize + 1, W::ZERO)
    }

    fn prefix_sums(&mut self, corners: &[u32], points: &[u32], dimension: usize, sign: Sign) -> Result<()> {
        self.assign_slots(corners, points, dimension)?;
        let (slots, prefixes, sums) = (&self.slots[..], &mut self.tree[..], &mut self.sums[sign as usize][..]);
        for &point in points {
            let own = &mut prefixes[slots[point as usize] as usize];
            *own = own.add(weight(&self.weights, point));
        }
        prefixes.iter_mut().fold(W::ZERO, |before, own| before.add(std::mem::replace(own, before)));
        for corner in corners.iter().map(|&corner| corner as usize) {
            sums[corner] = sums[corner].add(prefixes[slots[corner] as usize]);
        }
        Ok(())
    }

    fn sweep(&mut self, corners: &[u32], points: &[u32], (along, across): (usize, usize), sign: Sign) -> Result<()> {
        self.assign_slots(corners, points, across)?;
        let events = self.events.sort(self.cx, &self.coordinates[along], corners, points)?;
        let (slots, tree, sums) = (&self.slots[..], &mut self.tree[..], &mut self.sums[sign as usize][..]);
        self.cx.strides(0..events.len(), |part| {
            for own in events[part].iter().map(|&event| event as u32) {
                let mut node = slots[own as usize] as usize;
                if let Some(sum) = sums.get_mut(own as usize) {
                    while node > 0 {
                        *sum = sum.add(tree[node - 1]);
                        node &= node - 1;
                    }
                } else {
                    let weight = weight(&self.weights, own);
                    while let Some(sum) = tree.get_mut(node) {
                        *sum = sum.add(weight);
                        node |= node + 1;
                    }
                }
            }
            Ok(())
        })
    }

    /// The coordinates in `dimension` are from `low` to `high`.
    fn halve(
        &mut self,
        corners: &mut [u32],
        points: &mut [u32],
        dimensions: Dimensions,
        (dimension, (low, high)): (usize, (u32, u32)),
        sign: Sign,
    ) -> Result<()> {
        if low == high {
            return Ok(());
        }
        if is_few(corners, points, dimensions) {
            return self.test_pairs(corners, points, dimensions, sign);
        }
        let middle = low.midpoint(high);
        let is_low = |own: &u32| self.coordinates[dimension][*own as usize] <= middle;
        let lens = (partition(&mut *corners, is_low), partition(&mut *points, is_low));
        let ((low_corners, high_corners), (low_points, high_points)) =
            (corners.split_at_mut(lens.0), points.split_at_mut(lens.1));
        self.sum(high_corners, low_points, dimensions.without(dimension), sign)?;
        self.halve(low_corners, low_points, dimensions, (dimension, (low, middle)), sign)?;
        self.halve(high_corners, high_points, dimensions, (dimension, (middle + 1, high)), sign)
    }
}

/// Whether testing each pair is cheapest. Each further dimension makes sorting about three times as dear.
fn is_few(corners: &[u32], points: &[u32], dimensions: Dimensions) -> bool {
    let pairs_per_row = PAIRS_PER_ROW.1 * 3usize.pow(dimensions.0.count_ones() - 1);
    corners.len() * points.len() <= pairs_per_row.saturating_mul(corners.len() + points.len())
}

#[inline]
fn weight<W: Weight>(weights: &[W], point: u32) -> W {
    weights.get(point as usize).copied().unwrap_or(W::ONE)
}

fn extremes(coordinates: &[u32]) -> (u32, u32) {
    coordinates.iter().fold((u32::MAX, 0), |(low, high), &own| (low.min(own), high.max(own)))
}

/// Keeps the order, which is often that of a coordinate.
fn retain(numbers: &mut &mut [u32], passes: impl Fn(u32) -> bool) {
    let (all, mut kept) = (std::mem::take(numbers), 0);
    for position in 0..all.len() {
        all[kept] = all[position];
        kept += usize::from(passes(all[kept]));
    }
    *numbers = &mut all[..kept];
}
