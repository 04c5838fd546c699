//! Semi-joins on integer keys among inputs that are loaded but not yet encoded. They spare the hashing of values that are
//! part of no answer, and narrow the keys by which later inputs are filtered.

use datafusion::arrow::array::{Array, BooleanArray};
use datafusion::arrow::compute::FilterBuilder;
use sharpcq_core::data::{Context, Result};

use super::compact::Holdings;
use super::integers::is_hashed;
use super::key_filter::KeyFilter;
use super::layout::Link;
use super::loaded::{Loaded, RawColumn};

/// The rows that can be semi-joined in the time that it takes to hash one value.
const ROWS_PER_HASH: usize = 16;
/// Fewer values than this are hashed in less time than it takes to hand the work to another thread.
const FEW_VALUES: usize = 1 << 13;
/// One batch in this many is tried first.
const SAMPLING: usize = 16;
/// A part is copied only if at most this share of its rows is left.
const WORTH_COPYING: f64 = 0.75;

/// Whether semi-joins may repay their cost.
pub fn is_promising(links: &[Link], parts: &[Option<Loaded>]) -> bool {
    links.iter().any(|link| parts[link.from.0].is_some() && parts[link.to.0].is_some())
        && parts.iter().any(|part| part.as_ref().is_none_or(|part| hashed(part) >= FEW_VALUES))
}

/// The values of a part that will go through a hash table.
fn hashed(part: &Loaded) -> usize {
    part.rows * part.schema.fields().iter().filter(|field| is_hashed(field.data_type())).count()
}

/// Follows `links` from the smallest parts outwards, and again wherever a part has shrunk.
pub fn semi_join(cx: &Context, links: &[Link], parts: &mut [Option<Loaded>]) -> Result<()> {
    let _span = tracing::debug_span!("semi_join").entered();
    let mut open: Vec<&Link> = links.iter().collect();
    let rows = |parts: &[Option<Loaded>], part: usize| parts[part].as_ref().map_or(0, |part| part.rows);
    while let Some(next) = (0..open.len()).min_by_key(|&link| rows(parts, open[link].from.0)) {
        let Link { from, to, .. } = open.swap_remove(next);
        let Ok([Some(source), Some(target)]) = parts.get_disjoint_mut([from.0, to.0]) else { continue };
        let is_cheap = source.rows <= target.rows + ROWS_PER_HASH * hashed(target);
        let Some((keys, own)) = source.keys(from.1).zip(target.keys(to.1)).filter(|_| is_cheap) else { continue };
        if let Some(masks) = masks(cx, &KeyFilter::new(cx, &keys.arrays, keys.range)?, own)? {
            retain(cx, target, &masks)?;
            open.retain(|link| link.from.0 != to.0);
            open.extend(links.iter().filter(|link| link.from.0 == to.0 && link.to.0 != from.0));
        }
    }
    Ok(())
}

/// The rows of each batch that pass, if a sample says that they are worth copying.
fn masks(cx: &Context, filter: &KeyFilter, column: &RawColumn) -> Result<Option<Vec<BooleanArray>>> {
    for step in [SAMPLING, 1] {
        let batches: Vec<_> = column.arrays.iter().step_by(step).collect();
        let rows = batches.iter().map(|array| array.len()).sum::<usize>() as f64;
        let masks = cx.map(rows / 4.0, batches, |array| Ok(BooleanArray::from(filter.test(array)?)))?;
        if masks.iter().map(BooleanArray::true_count).sum::<usize>() as f64 >= WORTH_COPYING * rows {
            break;
        }
        if masks.len() == column.arrays.len() {
            return Ok(Some(masks));
        }
    }
    Ok(None)
}

/// Keeps the rows of each batch that its mask has.
fn retain(cx: &Context, part: &mut Loaded, masks: &[BooleanArray]) -> Result<()> {
    let filters: Vec<_> = masks.iter().map(|mask| FilterBuilder::new(mask).optimize().build()).collect();
    let work = (part.rows * part.columns.len()) as f64 / 4.0;
    cx.map(work, part.columns.iter_mut().collect(), |column| {
        let (mut kept, mut holdings, mut left) = (RawColumn::default(), Holdings::default(), 0);
        for (array, filter) in column.arrays.iter().zip(&filters) {
            cx.check()?;
            let (array, bytes) = holdings.hold(&filter.filter(array)?)?;
            kept.append(RawColumn::of(array)?);
            left += bytes;
        }
        // What is kept takes the place of the column, so this needs no memory beyond that.
        let mut leases = std::mem::take(&mut column.leases);
        for lease in &mut leases {
            lease.resize(left.min(lease.bytes()))?;
            left -= lease.bytes();
        }
        *column = RawColumn { leases, has_null: column.has_null, numbered: column.numbered.take(), ..kept };
        Ok(())
    })?;
    part.batches = filters.iter().map(|filter| filter.count()).collect();
    part.rows = part.batches.iter().sum();
    Ok(())
}
