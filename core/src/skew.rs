//! Seeded keys whose frequencies follow a power law, as those of users, products and pages do.

use fastrand::Rng;

/// The keys `0..count`. The key of rank r is drawn in proportion to 1/√r.
pub struct Keys {
    /// Shuffled, so that frequent keys are not neighbours.
    by_rank: Vec<u32>,
}

impl Keys {
    pub fn new(count: usize, rng: &mut Rng) -> Self {
        let mut by_rank: Vec<u32> = (0..count as u32).collect();
        rng.shuffle(&mut by_rank);
        Self { by_rank }
    }

    pub fn count(&self) -> usize {
        self.by_rank.len()
    }

    pub fn draw(&self, rows: usize, rng: &mut Rng) -> Vec<u32> {
        (0..rows).map(|_| self.by_rank[(rng.f64().powi(2) * self.count() as f64) as usize]).collect()
    }

    /// Two columns that give each of the owners `0..owners` between one and `degree` keys.
    pub fn tag(&self, owners: usize, degree: usize, rng: &mut Rng) -> [Vec<u32>; 2] {
        let owners = (0..owners as u32).flat_map(|owner| std::iter::repeat_n(owner, rng.usize(1..=degree)));
        let owners: Vec<u32> = owners.collect();
        let keys = self.draw(owners.len(), rng);
        [owners, keys]
    }
}
