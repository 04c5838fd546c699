//! Limits on searches.

/// A deterministic allowance of steps for a search that is NP-hard.
#[derive(Debug)]
pub struct Budget {
    left: usize,
    exhausted: bool,
}

impl Budget {
    pub fn new(steps: usize) -> Self {
        Self { left: steps, exhausted: false }
    }

    /// Takes `steps` from the allowance, or answers `false` if they are not there.
    pub fn spend(&mut self, steps: usize) -> bool {
        self.exhausted |= steps > self.left;
        self.left = self.left.saturating_sub(steps);
        !self.exhausted
    }

    /// Whether a search was cut short, so that its result is valid but maybe not the best.
    pub fn exhausted(&self) -> bool {
        self.exhausted
    }
}
