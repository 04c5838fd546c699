//! A weight for each row of a relation.

use std::sync::{Arc, OnceLock};

use super::context::{Context, Result};
use super::memory::Buffer;
use super::selection::VECTOR;
use super::weight::Weight;

/// Writes the weights of some rows, which ascend.
type Derive<W> = dyn Fn(&[u32], &mut [W]) + Send + Sync;

pub enum PerRow<W> {
    Stored(Arc<Buffer<W>>),
    Derived(Derived<W>),
}

/// Weights that the host holds in a smaller form. A scan asks for a vector at a time, so they are stored only if something
/// else needs them.
pub struct Derived<W> {
    len: usize,
    derive: Box<Derive<W>>,
    stored: OnceLock<Buffer<W>>,
}

impl<W: Weight> PerRow<W> {
    pub fn derived(len: usize, derive: impl Fn(&[u32], &mut [W]) + Send + Sync + 'static) -> Self {
        Self::Derived(Derived { len, derive: Box::new(derive), stored: OnceLock::new() })
    }

    pub(crate) fn all(&self, cx: &Context) -> Result<&[W]> {
        match self {
            Self::Stored(weights) => Ok(weights),
            Self::Derived(weights) => weights.all(cx),
        }
    }

    pub(crate) fn total(&self) -> W {
        match self {
            Self::Stored(weights) => weights.iter().copied().fold(W::ZERO, W::add),
            Self::Derived(weights) => weights.vectors().flatten().fold(W::ZERO, W::add),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Stored(weights) => weights.bytes(),
            Self::Derived(weights) => weights.stored.get().map_or(0, Buffer::bytes),
        }
    }
}

impl<W: Weight> Derived<W> {
    /// The weights of `rows`, which ascend.
    pub(crate) fn of(&self, rows: &[u32]) -> Vec<W> {
        let mut weights = vec![W::ZERO; rows.len()];
        (self.derive)(rows, &mut weights);
        weights
    }

    fn all(&self, cx: &Context) -> Result<&[W]> {
        if let Some(all) = self.stored.get() {
            return Ok(all);
        }
        let mut all = Buffer::with_capacity(cx, self.len)?;
        self.vectors().try_for_each(|weights| cx.check().and_then(|()| all.extend_from_slice(&weights)))?;
        Ok(self.stored.get_or_init(|| all))
    }

    fn vectors(&self) -> impl Iterator<Item = Vec<W>> {
        let rows = |start: usize| Vec::from_iter(start as u32..self.len.min(start + VECTOR) as u32);
        (0..self.len).step_by(VECTOR).map(move |start| self.of(&rows(start)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::{Count, Unlimited};

    #[test]
    fn derived_weights_are_stored_only_when_all_are_asked_for() {
        let cx = Context::new(Arc::new(Unlimited), 1);
        for len in [0, 1, VECTOR, 2 * VECTOR + 3] {
            let expected = Vec::from_iter((1..=len).map(Count::of));
            let weights = PerRow::derived(len, |rows, weights| {
                weights.iter_mut().zip(rows).for_each(|(weight, &row)| *weight = Count::of(row as usize + 1));
            });
            assert_eq!(weights.total(), Count::of(len * (len + 1) / 2));
            assert_eq!(weights.bytes(), 0);
            assert_eq!(weights.all(&cx).unwrap(), expected);
            assert_eq!(weights.bytes(), size_of_val(&expected[..]));
        }
    }
}
