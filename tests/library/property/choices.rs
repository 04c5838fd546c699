//! The random choices behind one case, and shrinking it.
//!
//! Each choice has a place in a tree, and 0 is always its simplest outcome. Forcing one to 0 leaves the others as they
//! were, so whatever is drawn from them shrinks: the statement, the tables and the settings.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

type Place = Vec<usize>;

#[derive(Clone)]
pub struct Choices {
    seed: u64,
    forced: BTreeMap<Place, usize>,
    place: Place,
    /// The outcomes so far that could be simpler.
    drawn: Vec<(Place, usize)>,
}

impl Choices {
    pub fn new(seed: u64) -> Self {
        Self { seed, forced: BTreeMap::new(), place: vec![0], drawn: vec![] }
    }

    fn advance(&mut self) {
        *self.place.last_mut().unwrap() += 1;
    }

    fn draw(&mut self, outcome: impl FnOnce(usize) -> usize) -> usize {
        let mut hasher = DefaultHasher::new();
        (self.seed, &self.place).hash(&mut hasher);
        let value = outcome(hasher.finish() as usize).min(self.forced.get(&self.place).copied().unwrap_or(usize::MAX));
        self.drawn.extend((value > 0).then(|| (self.place.clone(), value)));
        self.advance();
        value
    }

    /// The cases that differ from the one just drawn in being simpler at one place, after `place`.
    pub fn simpler(&self) -> impl Iterator<Item = (&Place, Self)> {
        self.drawn.iter().map(|(place, _)| {
            let mut forced = self.forced.clone();
            forced.insert(place.clone(), 0);
            (place, Self { forced, ..Self::new(self.seed) })
        })
    }
}

/// What draws from [`Choices`].
pub trait Draw: Sized {
    fn choices(&mut self) -> &mut Choices;

    fn below(&mut self, end: usize) -> usize {
        self.choices().draw(|random| random % end)
    }

    fn one_in(&mut self, n: usize) -> bool {
        self.choices().draw(|random| usize::from(random % n == 0)) > 0
    }

    /// True but for one time in `n`. The simpler outcome is false all the same.
    fn mostly(&mut self, n: usize) -> bool {
        self.choices().draw(|random| usize::from(random % n > 0)) > 0
    }

    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())].clone()
    }

    /// A position in `weights`.
    fn weighted(&mut self, weights: &[usize]) -> usize {
        self.choices().draw(|random| {
            let mut left = random % weights.iter().sum::<usize>();
            weights.iter().position(|&weight| left.checked_sub(weight).map(|rest| left = rest).is_none()).unwrap()
        })
    }

    /// Draws a part, whose choices do not move those that follow it.
    fn part<T>(&mut self, draw: impl FnOnce(&mut Self) -> T) -> T {
        self.choices().place.push(0);
        let part = draw(self);
        self.choices().place.pop();
        self.choices().advance();
        part
    }

    fn maybe<T>(&mut self, one_in: usize, draw: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.part(|own| own.one_in(one_in).then(|| draw(own)))
    }

    /// Up to `most` parts, each there one time in `one_in`.
    fn some<T>(&mut self, most: usize, one_in: usize, mut draw: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..most).filter_map(|_| self.maybe(one_in, &mut draw)).collect()
    }
}

impl Draw for Choices {
    fn choices(&mut self) -> &mut Choices {
        self
    }
}
