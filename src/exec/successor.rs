//! Makes the stock plan that takes over from a count which gives up.
//!
//! To plan it takes as long as a short statement may lose in all. So it is drafted on another thread while the count is
//! planned and loads, for the sources that are expected to be loaded by then. If others are, it is planned anew.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::stats::Precision;
use itertools::Itertools;
use tokio::runtime::Handle;
use tracing::Instrument;

use super::choice::Contenders;
use super::load::{Layout, Loaded};
use super::replay::Kept;
use super::watch::Watched;
use super::weigh::{Contest, may_lose};
use crate::plan::Spec;

/// The draft for more tables than this would keep a thread from the count for long.
const DRAFTED_TABLES: usize = 10;

pub struct Successor {
    contenders: Arc<dyn Contenders>,
    contest: Arc<Contest>,
    /// A plan runs once, so the first execution takes it.
    draft: Mutex<Option<Draft>>,
}

struct Draft {
    /// They are yet to get their batches.
    kept: Vec<Option<Kept>>,
    plan: SpawnedTask<Option<Watched>>,
}

impl Successor {
    pub fn new(contenders: Arc<dyn Contenders>, contest: Arc<Contest>) -> Self {
        Self { contenders, contest, draft: Mutex::default() }
    }

    /// Starts the draft, if there is a thread for it and the count may lose.
    pub fn draft(&mut self, spec: &Spec) {
        let has_threads = Handle::try_current().is_ok_and(|runtime| runtime.metrics().num_workers() > 1);
        if !has_threads || self.contest.usual.tables().count() > DRAFTED_TABLES || !may_lose(spec, &self.contest) {
            return;
        }
        let (contest, layout) = (&self.contest, Layout::whole(spec));
        let expected = |part: usize| {
            let may_shrink = layout.links.iter().any(|link| link.to.0 == part && Some(link.from.0) != layout.last);
            let is_exact = !may_shrink && matches!(contest.statistics[part].num_rows, Precision::Exact(_));
            let len = contest.rows[part].map_or(usize::MAX, |rows| rows.div_ceil(contest.batch_size));
            self.unloaded(&layout, part, is_exact, len).filter(|_| Some(part) != layout.last)
        };
        let kept = (0..layout.parts.len()).map(expected).collect_vec();
        let (contenders, expected) = (Arc::clone(&self.contenders), kept.clone());
        let plan = async move { contenders.stock(&expected).await.ok() };
        self.draft = Mutex::new(Some(Draft { kept, plan: SpawnedTask::spawn(plan.in_current_span()) }));
    }

    /// The stock plan over what has been `loaded`.
    pub fn plan(&self, layout: &Layout, loaded: &[Option<Loaded>]) -> Result<SpawnedTask<Result<Watched>>> {
        let usable = |(part, own): (usize, &Option<Loaded>)| {
            let own = own.as_ref()?;
            let is_exact = self.contest.statistics[part].num_rows == Precision::Exact(own.rows);
            let kept = self.unloaded(layout, part, is_exact, own.batches.len())?;
            let batches: Result<Vec<_>> = own.held().collect();
            Some(batches.map(|batches| Kept { batches: Arc::new(batches.into()), ..kept }))
        };
        let kept: Vec<_> = loaded.iter().enumerate().map(usable).map(Option::transpose).try_collect()?;
        let draft = self.draft.lock().unwrap_or_else(PoisonError::into_inner).take_if(|draft| draft.fits(&kept));
        let contenders = Arc::clone(&self.contenders);
        let plan = async move {
            if let Some(draft) = draft
                && let Some(plan) = draft.complete(&kept).await
            {
                return Ok(plan);
            }
            tracing::debug!("there is no draft of the stock plan");
            contenders.stock(&kept).await
        };
        Ok(SpawnedTask::spawn(plan.in_current_span()))
    }

    /// A source without its rows, if the stock plan can use them.
    fn unloaded(&self, layout: &Layout, part: usize, is_exact: bool, len: usize) -> Option<Kept> {
        let contest = &self.contest;
        let may_mislead = contest.usual.relates_tables && layout.links.iter().any(|link| link.to.0 == part);
        let [statistics, unprojected] = [&contest.statistics, &contest.unprojected].map(|all| Arc::clone(&all[part]));
        let schema = Arc::clone(&contest.schemas[part]);
        (!may_mislead).then(|| Kept { schema, statistics, unprojected, is_exact, len, batches: Arc::default() })
    }
}

impl Draft {
    /// Whether it reads the same sources, and trusts no statistics that have become untrue.
    fn fits(&self, kept: &[Option<Kept>]) -> bool {
        self.kept.iter().zip(kept).all(|pair| match pair {
            (Some(expected), Some(actual)) => actual.is_exact || !expected.is_exact,
            (expected, actual) => expected.is_none() && actual.is_none(),
        })
    }

    async fn complete(self, kept: &[Option<Kept>]) -> Option<Watched> {
        let plan = self.plan.await.ok()??;
        for (expected, actual) in self.kept.iter().flatten().zip(kept.iter().flatten()) {
            expected.batches.set(actual.batches.get()?.clone()).ok()?;
        }
        Some(plan)
    }
}

impl fmt::Debug for Successor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Successor").finish_non_exhaustive()
    }
}
