//! Tests the pairs of rows of each key, and adds those that pass to a small table.
//!
//! This serves where groups come from both sides and a key has few rows to each group, so that sorting saves nothing.

use itertools::{Itertools, izip};

use super::axis::Dimension;
use crate::data::{
    Buffer, Column, Context, Factor, Grouped, Nulls, Queue, Relation, Result, Rows, Weight, Weights, keys,
};
use crate::decompose::MAX_CELLS;
use crate::query::VarSet;

/// The keys that a thread takes at once.
const KEYS: usize = 256;

/// The join of `atom` and `host` summed up by `output`, unless that has too many combinations of values.
pub fn tally<W: Weight>(
    cx: &Context,
    (atom, host): (&Rows<W>, &Rows<W>),
    dimensions: &[Dimension],
    output: VarSet,
) -> Result<Option<Factor<W>>> {
    let (own, theirs) = (&atom.relation, &host.relation);
    let (mut places, mut cells) = (vec![], 1usize);
    for var in output.iter() {
        let domain = if theirs.vars().contains(var) { theirs } else { own }.column(var).domain;
        places.push((var, cells, domain));
        cells = cells.saturating_mul(domain);
    }
    if cells > MAX_CELLS {
        return Ok(None);
    }
    let _span = tracing::debug_span!("tally").entered();
    let offsets = |relation: &Relation, vars: VarSet| -> Result<Buffer<u32>> {
        let mut offsets = Buffer::filled(cx, relation.len, 0u32)?;
        for &(var, step, _) in places.iter().filter(|place| vars.contains(place.0)) {
            let codes = relation.column(var).codes.iter();
            offsets.iter_mut().zip(codes).for_each(|(offset, code)| *offset += code * step as u32);
        }
        Ok(offsets)
    };
    let (point_cells, corner_cells) = (offsets(own, own.vars() - theirs.vars())?, offsets(theirs, theirs.vars())?);
    let keys = keys(cx, &[own, theirs], own.vars() & theirs.vars())?;
    let (points, corners) = (Grouped::by(cx, &keys[0])?, Grouped::by(cx, &keys[1])?);
    let (point_weights, corner_weights) = (atom.weights.each(cx)?, host.weights.each(cx)?);
    let weight = |each: Option<&[W]>, row: usize| each.map_or(W::ONE, |each| each[row]);

    let threads = cx.threads_for((own.len + theirs.len) as f64);
    let tables = cx.share(threads, Queue::new(points.keys(), KEYS), |queue| {
        let mut table = Buffer::filled(cx, cells, W::ZERO)?;
        let (mut coordinates, mut terms, mut passes) = (Buffer::new(cx), Buffer::new(cx), Buffer::new(cx));
        for key in std::iter::from_fn(|| queue.next()).flatten().filter(|&key| !points.range(key).is_empty()) {
            let rows = points.rows[points.range(key)].iter().map(|&row| row as usize);
            coordinates.clear();
            terms.clear();
            dimensions.iter().try_for_each(|own| coordinates.extend(rows.clone().map(|row| own.points.at(row))))?;
            terms.extend(rows.map(|row| (point_cells[row], weight(point_weights, row))))?;
            for corner in corners.rows[corners.range(key)].iter().map(|&row| row as usize) {
                cx.check()?;
                passes.clear();
                passes.lengthen(terms.len(), true)?;
                for (dimension, coordinates) in dimensions.iter().zip(coordinates.chunks(terms.len())) {
                    let limit = dimension.corners.at(corner);
                    passes.iter_mut().zip(coordinates).for_each(|(passes, &own)| *passes &= own < limit);
                }
                let (table, factor) = (&mut table[corner_cells[corner] as usize..], weight(corner_weights, corner));
                for (&passes, &(cell, weight)) in izip!(passes.iter(), terms.iter()) {
                    let term = std::hint::select_unpredictable(passes, factor.mul(weight), W::ZERO);
                    table[cell as usize] = table[cell as usize].add(term);
                }
            }
        }
        Ok(table)
    })?;

    let sums = (0..cells).map(|cell| (cell, tables.iter().map(|table| table[cell]).fold(W::ZERO, W::add)));
    let sums = sums.filter(|(_, sum)| !sum.is_zero()).collect_vec();
    let columns = places.iter().map(|&(var, step, domain)| {
        let codes = Buffer::collect(cx, sums.iter().map(|(cell, _)| (cell / step % domain) as u32))?;
        Ok((var, Column::new(codes, domain, Nulls::Possible)))
    });
    let relation = Relation { columns: columns.collect::<Result<_>>()?, len: sums.len() };
    let weights = Buffer::collect(cx, sums.iter().map(|&(_, sum)| sum))?;
    Ok(Some(Factor::new(relation, Weights::stored(weights))))
}
