//! What the engine needs from the program around it: memory, threads, and word of cancellation.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Error {
    /// Nobody waits for the result any more.
    Cancelled,
    /// A relation has more rows than a `u32` can number.
    TooLarge,
    /// A step did far more work than was estimated. Only the code that set the limit sees this.
    OverBudget,
    /// A term of a sum is too large for its weight. No group is out yet, so a wider one can be tried.
    Saturated,
    /// The host refused memory, or failed to evaluate a predicate.
    Host(Box<dyn std::error::Error + Send + Sync>),
}

pub trait Host: Send + Sync {
    fn reserve(&self, bytes: usize) -> Result<()>;
    fn release(&self, bytes: usize);
    fn is_cancelled(&self) -> bool;
}

/// So that the host's own errors pass through `?`.
impl<E: std::error::Error + Send + Sync + 'static> From<E> for Error {
    fn from(error: E) -> Self {
        Self::Host(Box::new(error))
    }
}

/// A host that refuses no memory and never cancels.
pub struct Unlimited;

impl Host for Unlimited {
    fn reserve(&self, _: usize) -> Result<()> {
        Ok(())
    }

    fn release(&self, _: usize) {}

    fn is_cancelled(&self) -> bool {
        false
    }
}

/// The rows that a loop handles between two looks at the cancellation flag.
pub const STRIDE: usize = 1 << 16;
/// The least work, in rows or bindings, that repays starting a thread.
const WORK_PER_THREAD: f64 = 40_000.0;

#[derive(Clone)]
pub struct Context {
    pub(super) host: Arc<dyn Host>,
    threads: usize,
}

impl Context {
    pub fn new(host: Arc<dyn Host>, threads: usize) -> Self {
        Self { host, threads: threads.max(1) }
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.host.is_cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// Calls `body` for consecutive parts of `range`, unless cancelled in between.
    pub fn strides(&self, range: Range<usize>, mut body: impl FnMut(Range<usize>) -> Result<()>) -> Result<()> {
        range.clone().step_by(STRIDE).try_for_each(|start| {
            self.check()?;
            body(start..range.end.min(start + STRIDE))
        })
    }

    /// How many threads to use for about `work` rows or bindings.
    pub fn threads_for(&self, work: f64) -> usize {
        ((work / WORK_PER_THREAD) as usize).clamp(1, self.threads)
    }

    /// Runs `worker` on `threads` threads, this one among them. They draw the parts of `0..len` from one queue.
    pub fn share<T: Send>(
        &self,
        threads: usize,
        queue: Queue,
        worker: impl Fn(&Queue) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let work = || worker(&queue).inspect_err(|_| queue.close());
        std::thread::scope(|scope| {
            // A thread that the system refuses is no loss: the others take its share.
            let spawn = |_| std::thread::Builder::new().name("sharpcq".into()).spawn_scoped(scope, work).ok();
            let helpers: Vec<_> = (1..threads.min(queue.len.div_ceil(queue.part))).filter_map(spawn).collect();
            let own = work();
            let others =
                helpers.into_iter().map(|helper| helper.join().unwrap_or_else(|p| std::panic::resume_unwind(p)));
            std::iter::once(own).chain(others.collect::<Vec<_>>()).collect()
        })
    }

    /// Maps `items` in order, in parallel if `work` repays it.
    pub fn map<I: Send, T: Send>(&self, work: f64, items: Vec<I>, f: impl Fn(I) -> Result<T> + Sync) -> Result<Vec<T>> {
        let threads = self.threads_for(work);
        if threads == 1 || items.len() < 2 {
            return items.into_iter().map(f).collect();
        }
        let queue = Queue::new(items.len(), 1);
        let items = Mutex::new(items.into_iter().enumerate());
        let take = || items.lock().unwrap_or_else(PoisonError::into_inner).next();
        let results = self.share(threads, queue, |queue| {
            let taken = std::iter::from_fn(|| queue.next().and_then(|_| take()));
            taken.map(|(position, item)| Ok((position, f(item)?))).collect::<Result<Vec<_>>>()
        })?;
        let mut results: Vec<_> = results.into_iter().flatten().collect();
        results.sort_by_key(|(position, _)| *position);
        Ok(results.into_iter().map(|(_, result)| result).collect())
    }
}

/// Hands out `0..len` in parts. Small parts keep the threads evenly busy on skewed data.
pub struct Queue {
    next: AtomicUsize,
    len: usize,
    part: usize,
}

impl Queue {
    pub fn new(len: usize, part: usize) -> Self {
        Self { next: AtomicUsize::new(0), len, part: part.max(1) }
    }

    #[inline]
    pub fn next(&self) -> Option<Range<usize>> {
        let start = self.next.fetch_add(self.part, Ordering::Relaxed);
        (start < self.len).then(|| start..self.len.min(start + self.part))
    }

    fn close(&self) {
        self.next.store(self.len, Ordering::Relaxed);
    }
}
