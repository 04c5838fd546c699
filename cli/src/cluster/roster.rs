//! The workers that the user has named, and which of them answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use datafusion::common::config_err;
use datafusion::error::Result;
use datafusion_distributed::WorkerResolver;
use datafusion_sharpcq::BUILD;
use futures::future::join_all;
use itertools::Itertools;
use tokio::time::timeout;
use url::Url;

use super::faults::{is_loss, name};
use super::links::Links;
use crate::files::Note;

/// How long a statement waits for a worker that was down the last time. If it answers later, the next one has it.
const GRACE: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Roster {
    members: Arc<[Arc<Member>]>,
    links: Links,
    listener: fn(Note),
}

struct Member {
    url: Url,
    is_up: AtomicBool,
}

impl Roster {
    pub fn new(urls: &[Url], links: Links, listener: fn(Note)) -> Self {
        let members = urls.iter().map(|url| Arc::new(Member { url: url.clone(), is_up: true.into() })).collect();
        Self { members, links, listener }
    }

    pub fn warn(&self, line: String) {
        (self.listener)(Note::Remark(format!("warning: {line}")));
    }

    /// Those that answered the last time.
    pub fn present(&self) -> Vec<Url> {
        self.members.iter().filter(|own| own.is_up.load(Ordering::Relaxed)).map(|own| own.url.clone()).collect()
    }

    /// Calls each worker. One that is down is left out, unless all are. One that is set up wrongly is an error.
    pub async fn call_roll(&self) -> Result<()> {
        let was_up = self.members.iter().map(|own| own.is_up.load(Ordering::Relaxed)).collect_vec();
        let has_others = was_up.contains(&true);
        let calls = self.members.iter().zip(&was_up).map(|(member, &was_up)| {
            let call = tokio::spawn(Arc::clone(member).call(self.links.clone()));
            let patience = if was_up || !has_others { Duration::MAX } else { GRACE };
            async move { timeout(patience, call).await.ok()?.ok()?.err().map(|error| (error, was_up)) }
        });
        let errors = join_all(calls.collect_vec()).await.into_iter().flatten();
        let (mut losses, mut faults): (Vec<_>, Vec<_>) = errors.partition(|(error, _)| is_loss(error));
        if self.present().is_empty() {
            faults.append(&mut losses);
        }
        for (error, _) in losses.iter().filter(|(_, was_up)| *was_up) {
            self.warn(format!("{}. It is left out until it answers again.", error.message()));
        }
        faults.into_iter().next().map_or(Ok(()), |(error, _)| Err(error))
    }
}

impl Member {
    async fn call(self: Arc<Self>, links: Links) -> Result<()> {
        let build = links.build_of(&self.url).await;
        self.is_up.store(!build.as_ref().is_err_and(is_loss), Ordering::Relaxed);
        match build? {
            theirs if theirs == BUILD => Ok(()),
            theirs => config_err!(
                "{} is refused: it runs another build ({}) than this one ({BUILD})",
                name(&self.url),
                if theirs.is_empty() { "an earlier release" } else { &theirs }
            ),
        }
    }
}

impl WorkerResolver for Roster {
    /// A plan can be made even if none is present.
    fn get_urls(&self) -> Result<Vec<Url>> {
        let present = self.present();
        Ok(if present.is_empty() { self.members.iter().map(|own| own.url.clone()).collect() } else { present })
    }
}
