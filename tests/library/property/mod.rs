//! Random statements over small tables, against an evaluator that builds every join.
//!
//! A case is a `world` and a statement from `generate`, both drawn from `choices`. `case` compares what a session gives
//! with `brute_force`, or else with a session that never had the extension. A fault is shrunk and printed as SQL.
//!
//! `SHARPCQ_SEEDS=FIRST..END` runs other seeds than the usual ones, and `SHARPCQ_RECORD=FILE` writes the evaluator's
//! answers there for a second opinion. `tests/soak.py` does both.

mod brute_force;
mod case;
mod choices;
mod generate;
mod keys;
mod record;
mod settings;
mod spelling;
mod syntax;
mod value;
#[cfg(feature = "cluster")]
mod workers;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::LogicalPlan;
use tokio::runtime::{Builder, Runtime};

use self::case::{Case, Fault, Verdict, lines};
use self::choices::{Choices, Draw};
use self::generate::Generator;
use self::record::Record;
use self::settings::SETTINGS;
use self::syntax::{COLUMNS, Statement};
use self::world::{Extension, World};
use crate::support::{STRATEGIES, cells, frame, physical_plan, rows, run};

/// Faults beyond these are only counted.
const MOST_SHRUNK: usize = 30;
/// DataFusion recurses over plans, with large frames in a debug build.
const STACK: usize = 64 << 20;

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(2).thread_stack_size(STACK).enable_all().build().unwrap()
}

fn seeds(usual: u64) -> Range<u64> {
    std::env::var("SHARPCQ_SEEDS").map_or(0..usual, |seeds| {
        let (first, end) = seeds.split_once("..").expect("SHARPCQ_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

type DrawCase<'a> = &'a (dyn Fn(u64, &mut Choices) -> Case + Sync);

fn draw(choices: &mut Choices, world: fn(&mut Choices) -> World, statement: fn(&mut Generator) -> Statement) -> Case {
    let world = choices.part(world);
    let strategy = choices.pick(&["structural", "structural", "auto", "auto", "hybrid", "relational", "off"]);
    let (is_prepared, statement) =
        (choices.one_in(20), choices.part(|choices| statement(&mut Generator::new(choices, world.key.forms))));
    Case { world, statement, strategies: vec![strategy], is_prepared }
}

/// The simplest case that fails as the one of `seed` does.
async fn shrink(seed: u64, draw: DrawCase<'_>, mut fault: Fault) -> String {
    let mut best = Choices::new(seed);
    let (mut case, mut after, mut has_shrunk) = (draw(seed, &mut best), vec![], false);
    loop {
        let next = best.simpler().find(|(place, _)| **place > after).map(|(place, simpler)| (place.clone(), simpler));
        let Some((place, mut simpler)) = next else {
            if !std::mem::take(&mut has_shrunk) {
                break;
            }
            after.clear();
            continue;
        };
        after = place;
        let smaller = Case { strategies: vec![fault.strategy], ..draw(seed, &mut simpler) };
        if smaller.to_string() != case.to_string()
            && let Verdict::Fault(same) = smaller.judge().await
            && same.kind() == fault.kind()
        {
            (best, case, fault, has_shrunk) = (simpler, smaller, same, true);
        }
    }
    let Fault { strategy, expected, actual, plain } = fault;
    format!("-- seed {seed}, {strategy}\n{case}\n-- expected {expected:?}\n-- got {actual:?}\n-- plain {plain:?}\n")
}

/// Judges the case of each seed, on all cores. Most must have a known answer.
fn check(seeds: Range<u64>, draw: DrawCase) {
    let total = seeds.clone().count();
    let (runtime, seeds, record) = (runtime(), Mutex::new(seeds), Record::from_env());
    let (tally, faults) = (Mutex::new(BTreeMap::<Verdict, usize>::new()), Mutex::new(vec![]));
    let work = async || {
        while let Some(seed) = { seeds.lock().unwrap().next() } {
            let case = draw(seed, &mut Choices::new(seed));
            record.iter().for_each(|record| record.write(seed, &case));
            match case.judge().await {
                Verdict::Fault(fault) => {
                    faults.lock().unwrap().push(seed);
                    if faults.lock().unwrap().len() <= MOST_SHRUNK {
                        println!("{}", shrink(seed, draw, fault).await);
                    }
                }
                verdict => *tally.lock().unwrap().entry(verdict).or_default() += 1,
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            std::thread::Builder::new().stack_size(STACK).spawn_scoped(scope, || runtime.block_on(work())).unwrap();
        }
    });
    // A plan that never ends must not keep the result from being shown.
    runtime.shutdown_background();
    let (tally, faults) = (tally.into_inner().unwrap(), faults.into_inner().unwrap());
    println!("{total} statements: {tally:?}");
    assert!(faults.is_empty(), "faults with the seeds {faults:?}");
    let agreed: usize = [Verdict::Right, Verdict::SameAsPlain].iter().filter_map(|verdict| tally.get(verdict)).sum();
    assert!(total < 100 || 3 * agreed >= 2 * total, "too few statements were checked: {tally:?}");
}

#[test]
fn whole_statements() {
    check(seeds(300), &|_, choices| draw(choices, World::any, |generator| generator.statement()));
}

#[test]
fn conjunctive_queries() {
    check(seeds(40), &|_, choices| Case {
        strategies: STRATEGIES.into_iter().chain(["off"]).collect(),
        ..draw(choices, World::any, |generator| generator.conjunctive())
    });
}

#[test]
fn comparisons() {
    check(seeds(150), &|_, choices| draw(choices, World::any, |generator| generator.comparisons()));
}

#[test]
fn patterns() {
    check(seeds(100), &|_, choices| draw(choices, World::any, |generator| generator.pattern()));
}

/// The seeds take the settings in turn.
#[test]
fn every_setting() {
    check(seeds(SETTINGS.len() as u64), &|seed, choices| {
        let mut case = draw(choices, World::any, |generator| generator.statement());
        case.world.settings = vec![SETTINGS[seed as usize % SETTINGS.len()].clone()];
        case
    });
}

/// `check` lets a statement fail if a plain session fails too, and so would not notice.
#[test]
fn tables_may_have_the_names_of_columns() {
    let rename = |word: &str| {
        let (name, rest) = word.split_at(word.trim_end_matches(|own: char| !own.is_alphanumeric()).len());
        let column = name.strip_prefix('x').and_then(|alias| COLUMNS.get(alias.parse::<usize>().ok()?));
        column.map_or(word.to_owned(), |column| format!("{column}{rest}"))
    };
    let compare = async move {
        let (folder, mut compared) = (tempfile::tempdir().unwrap(), 0);
        for seed in seeds(100) {
            let case = draw(&mut Choices::new(seed), World::ordinary, |generator| generator.statement());
            if !case.has_subquery() || case.answer().is_err() {
                continue;
            }
            let (ctx, sql) = (case.world.session(Extension::With, folder.path()).await.unwrap(), case.sql());
            let answer = async |sql: &str| Ok(lines(cells(&frame(&ctx, sql).await?.collect().await?)?));
            let expected: datafusion::common::Result<_> = answer(&sql).await;
            let Ok(expected) = expected else { continue };
            let renamed: String = sql.split_inclusive(|own: char| !own.is_alphanumeric()).map(rename).collect();
            assert_eq!(answer(&renamed).await.map_err(|error| error.to_string()), Ok(expected), "{case}\n{renamed}");
            compared += 1;
        }
        assert!(compared > 0);
    };
    std::thread::Builder::new().stack_size(STACK).spawn(|| runtime().block_on(compare)).unwrap().join().unwrap();
}

/// Being right is easy for a rewrite that never fires. The SQL that a count is exported as must give it too.
#[tokio::test]
async fn conjunctive_queries_are_rewritten_whole_and_exported() {
    let (folder, mut exported) = (tempfile::tempdir().unwrap(), 0);
    for seed in seeds(60) {
        let case = draw(&mut Choices::new(seed), World::ordinary, |generator| generator.conjunctive());
        let (ctx, sql) = (case.world.session(Extension::With, folder.path()).await.unwrap(), case.sql());
        let (Ok(answer), false) = (case.answer(), case.world.key.values.data_type().is_nested()) else { continue };
        run(&ctx, "SET sharpcq.strategy = 'structural'").await;
        let logical = ctx.sql(&sql).await.unwrap().into_optimized_plan().unwrap();
        if !logical.exists(|plan| Ok(matches!(plan, LogicalPlan::Join(_)))).unwrap() {
            continue;
        }
        let plan = physical_plan(&ctx, &sql).await.unwrap();
        assert!(plan.contains("SharpCountExec") && !plan.contains("JoinExec"), "{case}\n{plan}");
        let export = rows(&ctx, &format!("SELECT sql FROM sharpcq_explain('{sql}') LIMIT 1")).await.unwrap().remove(0);
        run(&ctx, "SET sharpcq.enabled = false").await;
        let actual = cells(&ctx.sql(&export).await.unwrap().collect().await.unwrap()).unwrap();
        assert_eq!(lines(actual), [case.world.show(answer.rows[0][0])], "{case}\n{export}");
        exported += 1;
    }
    assert!(exported > 0);
}
