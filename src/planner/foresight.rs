//! Weighs the count while its statement is planned, so that one which is bound to give up is never started.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::physical_plan::ExecutionPlan;

use super::rewriter::Rewriter;
use super::sizes::{rows, statistics};
use crate::exec::{Contest, Loss, Preview, foresee, foresee_unseen, should_guess};
use crate::identity::{has_join, is_repeatable};
use crate::plan::Spec;
use crate::recognize::{Recognized, Rival};

/// The tables that only the stock plan reads add little to its time if the largest has this many times their rows.
const NEGLIGIBLE: usize = 8;

/// `None` if the count should start.
pub async fn foreseen_loss(
    rewriter: &Rewriter,
    recognized: &Recognized,
    (spec, contest): (&Spec, &Contest),
    inputs: &[Arc<dyn ExecutionPlan>],
    session: &dyn Session,
) -> Option<Loss> {
    // Counts within the inputs would be planned twice at each level, and a sample would call a volatile function.
    if recognized.inputs.iter().any(|input| has_join(input) || !is_repeatable(input)) {
        return None;
    }
    let is_held = |source: usize| spec.last.is_some_and(|last| last.0 == source);
    let previews: Vec<_> = inputs.iter().map(Preview::of).collect();
    let unread = match &recognized.rival {
        Rival::Burdened(_, unread) => &unread[..],
        _ if previews.iter().enumerate().all(|(source, own)| own.is_some() || is_held(source)) => &[],
        _ if should_guess(contest) => &[],
        // The count will know more once it has loaded them.
        _ => return None,
    };
    let sample = |source: usize| previews[source].as_ref().map(|preview| preview.take(source)).transpose();
    let samples = (0..inputs.len()).map(|source| if is_held(source) { Ok(None) } else { sample(source) });
    let mut samples: Vec<_> = samples.collect::<Result<_, _>>().ok()?;
    // The largest table is worth a sample only if the others leave the count a chance.
    let loss = foresee(spec, contest, &samples).or_else(|| {
        let last = spec.last?;
        let Some(preview) = &previews[last] else { return foresee_unseen(spec, contest, &samples) };
        let mut with = |sample| {
            samples[last] = Some(sample);
            foresee(spec, contest, &samples)
        };
        with(preview.take_rough(last.0).ok()?).filter(|loss| loss.is_clear).or_else(|| with(preview.take(last.0).ok()?))
    })?;

    let mut burden = 0_usize;
    for table in unread {
        if has_join(table) {
            return None;
        }
        let plan = rewriter.plan_as_is(table, session).await.ok()?;
        burden = burden.saturating_add(rows(&plan, statistics(&plan).ok()?.as_ref())?);
    }
    (burden <= loss.read as usize / NEGLIGIBLE).then_some(loss)
}
