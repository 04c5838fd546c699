//! For each row of a host, the weight of the rows of an atom that have its key and satisfy some inequalities.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use itertools::Itertools;

use super::axis::Dimension;
use super::dominance::Dominance;
use crate::data::{BitSet, Buffer, Column, Context, Count, Error, Grouped, Queue, Relation, Result, Weight, keys};
use crate::query::Inequality;

/// The rows that a thread takes at once. Their coordinates stay in cache.
const TILE: usize = 1 << 15;
/// A key is divided only if each tile has this many rows of one side for each of the other, which all tiles repeat.
const LOPSIDED: usize = 4;

/// The rows of `host` for which `atom` has a row that agrees on their common variables and satisfies `inequalities`.
pub fn matches(cx: &Context, atom: &Relation, host: &Relation, inequalities: &[Inequality]) -> Result<BitSet> {
    let dimensions = inequalities.iter().map(|inequality| Dimension::new(inequality, atom, host)).collect_vec();
    let keys = keys(cx, &[atom, host], atom.vars() & host.vars())?;
    let sums = fold::<Count>(cx, (&keys[0], &keys[1]), &dimensions, None)?;
    let mut matched = BitSet::new(cx, host.len)?;
    for (word, sums) in matched.words.iter_mut().zip(sums.chunks(64)) {
        *word = sums.iter().rfold(0, |word, sum| word << 1 | u64::from(!sum.is_zero()));
    }
    Ok(matched)
}

/// Positions among the grouped rows of each side, and the keys that they have.
struct Tile {
    keys: Range<usize>,
    points: Range<usize>,
    corners: Range<usize>,
}

/// The sum of each corner. Without `weights`, each point weighs one.
pub fn fold<W: Weight>(
    cx: &Context,
    (point_keys, corner_keys): (&Arc<Column>, &Arc<Column>),
    dimensions: &[Dimension],
    weights: Option<&[W]>,
) -> Result<Buffer<W>> {
    let _span = tracing::debug_span!("fold", dimensions = dimensions.len()).entered();
    let rows = u32::try_from(point_keys.codes.len() + corner_keys.codes.len()).map_err(|_| Error::TooLarge)?;
    let points = Grouped::by(cx, point_keys)?;
    let corners = if Arc::ptr_eq(point_keys, corner_keys) { None } else { Some(Grouped::by(cx, corner_keys)?) };
    let corners = corners.as_ref().unwrap_or(&points);
    let tiles = tiles(&points, corners);
    let sums = Mutex::new(Buffer::filled(cx, corner_keys.codes.len(), W::ZERO)?);
    cx.share(cx.threads_for(rows.into()), Queue::new(tiles.len(), 1), |queue| {
        let mut dominance = Dominance::new(cx, dimensions.len());
        while let Some(tile) = queue.next().map(|next| &tiles[next.start]) {
            cx.check()?;
            let (corner_rows, point_rows) = (&corners.rows[tile.corners.clone()], &points.rows[tile.points.clone()]);
            dominance.reset(corner_rows.len())?;
            for (coordinates, Dimension { points, corners }) in dominance.coordinates.iter_mut().zip(dimensions) {
                coordinates.reserve(corner_rows.len() + point_rows.len())?;
                coordinates.extend(corner_rows.iter().map(|&row| corners.at(row as usize)))?;
                coordinates.extend(point_rows.iter().map(|&row| points.at(row as usize)))?;
            }
            if let Some(weights) = weights {
                dominance.weights.lengthen(corner_rows.len(), W::ZERO)?;
                dominance.weights.extend(point_rows.iter().map(|&row| weights[row as usize]))?;
            }
            for key in tile.keys.clone() {
                let own_corners = within(corners.range(key), &tile.corners, 0);
                let own_points = within(points.range(key), &tile.points, corner_rows.len());
                if !own_corners.is_empty() && !own_points.is_empty() {
                    dominance.add(own_corners, own_points)?;
                }
            }
            let sums = &mut sums.lock().unwrap_or_else(PoisonError::into_inner)[..];
            for (&row, &sum) in corner_rows.iter().zip(dominance.sums()) {
                sums[row as usize] = sums[row as usize].add(sum);
            }
        }
        Ok(())
    })?;
    Ok(sums.into_inner().unwrap_or_else(PoisonError::into_inner))
}

/// The part of `range` in `tile`, whose positions are numbered from `first`.
#[inline]
fn within(range: Range<usize>, tile: &Range<usize>, first: usize) -> Range<usize> {
    range.start.max(tile.start) - tile.start + first..range.end.min(tile.end) - tile.start + first
}

/// Runs of small keys, and parts of large ones. The largest come first, so that the threads finish together.
fn tiles(points: &Grouped, corners: &Grouped) -> Vec<Tile> {
    let tile = |keys: Range<usize>| Tile { points: points.ranges(&keys), corners: corners.ranges(&keys), keys };
    let size = |tile: &Tile| tile.points.len() + tile.corners.len();
    let (mut tiles, mut first) = (vec![], 0);
    for key in 0..points.keys() {
        let own = tile(key..key + 1);
        if size(&own) < TILE {
            if size(&tile(first..key + 1)) >= TILE {
                tiles.push(tile(std::mem::replace(&mut first, key + 1)..key + 1));
            }
            continue;
        }
        tiles.push(tile(std::mem::replace(&mut first, key + 1)..key));
        let step = TILE.max(LOPSIDED * own.points.len().min(own.corners.len()));
        let parts = |all: Range<usize>| all.clone().step_by(step).map(move |start| start..all.end.min(start + step));
        let pairs = parts(own.points).cartesian_product(parts(own.corners));
        tiles.extend(pairs.map(|(points, corners)| Tile { keys: key..key + 1, points, corners }));
    }
    tiles.push(tile(first..points.keys()));
    tiles.retain(|tile| !tile.points.is_empty() && !tile.corners.is_empty());
    tiles.sort_by_key(|tile| std::cmp::Reverse(size(tile)));
    tiles
}
