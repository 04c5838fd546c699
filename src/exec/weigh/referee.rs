//! Weighs a count while it loads. If the verdict hangs on a source that still waits, it takes a [glimpse](super::glimpse).

use std::sync::Arc;

use datafusion::execution::TaskContext;
use futures::FutureExt;
use futures::future::join_all;
use sharpcq_core::query::SourceId;

use super::cost::{Loss, Verdict, in_doubt, weigh, with_glimpses};
use super::glimpse::{Glimpse, glimpse};
use crate::exec::job::Job;
use crate::exec::load::Loaded;

pub struct Referee<'a> {
    job: &'a Job,
    /// One for each source, or none if they can be read only once.
    glimpses: Vec<Glimpse>,
}

impl<'a> Referee<'a> {
    /// A glimpse that is likely to be needed starts at once, and is read beside the sources that are loaded first.
    pub fn new(job: &'a Job, task: &Arc<TaskContext>) -> Self {
        let contest = job.contest.as_ref().filter(|_| job.spec.can_start_over);
        let sources = (0..job.feeds.len()).filter(|_| contest.is_some());
        let glimpses: Vec<_> = sources.map(|source| glimpse(job, SourceId(source), task)).collect();
        if let Some(source) = contest.and_then(|contest| in_doubt(&job.spec, contest)) {
            glimpses[source].clone().now_or_never();
        }
        Self { job, glimpses }
    }

    /// `None` if the count should go on.
    pub async fn loss(&self, loaded: &[Option<Loaded>]) -> Option<Loss> {
        let (spec, contest) = (&self.job.spec, self.job.contest.as_ref()?);
        match weigh(spec, contest, loaded) {
            Verdict::Count => None,
            Verdict::Stock(loss) => Some(loss),
            Verdict::Open => {
                let seen = self.glimpses.iter().zip(loaded).map(|(glimpse, loaded)| async move {
                    if loaded.is_none() { glimpse.clone().await } else { None }
                });
                with_glimpses(spec, contest, loaded, &join_all(seen).await)
            }
        }
    }
}
