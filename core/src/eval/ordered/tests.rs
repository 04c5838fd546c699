//! Folds and best rows against a test of every pair or row, on keys that are large enough to be sorted.

use std::sync::Arc;

use fastrand::Rng;
use itertools::Itertools;

use super::axis::Dimension;
use super::fold::fold;
use super::witnesses::best_rows;
use crate::data::{Buffer, Column, Context, Count, Extreme, NULL, Nulls, Relation, Total, Unlimited, Weight};
use crate::query::{Comparison, End, Test, VarId};

const KEY: VarId = VarId(0);

struct Case {
    atom: Relation,
    host: Relation,
    tests: Vec<Test>,
}

/// Each dimension has a variable on either side. It is new, or closes a band or an overlap with the one before.
fn random_case(cx: &Context, random: &mut Rng, lens: [usize; 2]) -> Case {
    let (keys, domain) = (random.u32(1..4), [4, 60, 900, 3_000_000][random.usize(..4)]);
    let column = |codes: &[u32], domain: u32| {
        Column::new(Buffer::collect(cx, codes.iter().copied()).unwrap(), domain as usize, Nulls::Possible)
    };
    let mut sides = lens.map(|len| Relation {
        columns: vec![(KEY, column(&(0..len).map(|_| random.u32(..keys)).collect_vec(), keys))],
        len,
    });
    let (mut tests, mut before) = (vec![], None::<[Vec<u32>; 2]>);
    for dimension in 0..random.usize(..6) {
        let vars = [VarId(2 * dimension + 1), VarId(2 * dimension + 2)];
        let mut codes = lens.map(|len| (0..len).map(|_| random.u32(..domain)).collect_vec());
        let mut ends = [vars[0], vars[1]];
        if let Some([own, theirs]) = before.take().filter(|_| random.u8(..4) > 0) {
            let (longest, widest) = (random.u32(..2) * random.u32(..domain), random.u32(..domain));
            let moved = |code: u32, to: u32| if code == NULL { NULL } else { to.clamp(1, domain - 1) };
            let own = own.iter().map(|&code| moved(code, code + random.u32(..=longest))).collect();
            let theirs = theirs.iter().map(|&code| moved(code, code.saturating_sub(random.u32(..=widest))));
            (codes, ends) = ([own, theirs.collect()], [vars[1], vars[0]]);
        } else {
            codes.iter_mut().filter(|_| random.bool()).for_each(|codes| codes.sort_unstable());
            before = Some(codes.clone());
        }
        for (side, (var, codes)) in sides.iter_mut().zip(vars.into_iter().zip(codes)) {
            side.columns.push((var, column(&codes, domain)));
        }
        let compare = Test::Compare(ends[0], [Comparison::Less, Comparison::LessOrEqual][random.usize(..2)], ends[1]);
        let nulls = vars.into_iter().filter(|_| random.u8(..5) == 0).map(Test::Null);
        tests.push(Test::Any(nulls.chain([compare]).collect()));
    }
    let [atom, host] = sides;
    Case { atom, host, tests }
}

impl Case {
    /// The rows of the atom that match each row of the host.
    fn pairs(&self) -> Vec<Vec<usize>> {
        let mut columns: Vec<&[u32]> = vec![&[]; 2 * self.tests.len() + 1];
        self.atom.columns.iter().chain(&self.host.columns).for_each(|(var, column)| columns[*var] = &column.codes);
        let matches = |own: usize, theirs: usize| {
            let code = |var: VarId| columns[var][if var.0 % 2 == 1 { own } else { theirs }];
            self.atom.column(KEY).codes[own] == code(KEY) && self.tests.iter().all(|test| test.holds(&code))
        };
        (0..self.host.len).map(|theirs| (0..self.atom.len).filter(|&own| matches(own, theirs)).collect()).collect()
    }

    fn agrees<W: Weight, T: PartialEq>(
        &self,
        cx: &Context,
        pairs: &[Vec<usize>],
        weights: Option<Vec<W>>,
        view: impl Fn(W) -> T,
    ) -> bool {
        let dimensions =
            self.tests.iter().map(|test| Dimension::new(&test.inequality().unwrap(), &self.atom, &self.host));
        let keys = (self.atom.column(KEY), self.host.column(KEY));
        let sums = fold(cx, keys, &dimensions.collect_vec(), weights.as_deref()).unwrap();
        let weight = |&row: &usize| weights.as_ref().map_or(W::ONE, |weights| weights[row]);
        let expected = pairs.iter().map(|rows| rows.iter().map(weight).fold(W::ZERO, W::add));
        sums.iter().copied().map(&view).eq(expected.map(&view))
    }
}

#[test]
fn folds_agree_with_testing_each_pair() {
    let cx = Context::new(Arc::new(Unlimited), 2);
    for seed in 0..120 {
        let random = &mut Rng::with_seed(seed);
        let lens = match seed % 40 {
            0 => [70_000, 30],
            1 => [30, 70_000],
            _ => [random.usize(..700), random.usize(..700)],
        };
        let case = random_case(&cx, random, lens);
        let (pairs, draws) = (case.pairs(), (0..lens[0]).map(|_| random.u32(1..100)).collect_vec());
        // Counts that saturate, infinite sums and maxima cannot be subtracted.
        let counts = draws.iter().map(|&draw| Count(u64::from(draw) << (seed % 3 * 28)));
        let integers = draws.iter().map(|&draw| Total { count: Count::ONE, sum: i64::from(draw) << 57 });
        let float = |draw| if draw == 1 { f64::INFINITY } else { f64::from(draw) };
        let floats = draws.iter().map(|&draw| Total { count: Count::ONE, sum: float(draw) });
        let agreements = [
            case.agrees(&cx, &pairs, None, |count: Count| count),
            case.agrees(&cx, &pairs, Some(counts.collect()), |count| count),
            case.agrees(&cx, &pairs, Some(integers.collect()), |total| (total.count, total.sum)),
            case.agrees(&cx, &pairs, Some(floats.collect()), |total| (total.count, total.sum)),
            case.agrees(&cx, &pairs, Some(draws.iter().copied().map(Extreme).collect()), |extreme| extreme.0),
        ];
        assert_eq!(agreements, [true; 5], "seed {seed}: {:?}", case.tests);
    }
}

#[test]
fn threads_agree_on_the_best_row_of_each_key() {
    let (cx, mut random, len) = (Context::new(Arc::new(Unlimited), 3), Rng::with_seed(1), 600_000);
    let columns = [(KEY, 30_000), (VarId(1), 900)].map(|(var, domain)| {
        let codes = Buffer::collect(&cx, (0..len).map(|_| random.u32(1..domain))).unwrap();
        (var, Column::new(codes, domain as usize, Nulls::Absent))
    });
    let relation = Relation { columns: columns.to_vec(), len };
    let [keys, values] = columns.each_ref().map(|(_, column)| &column.codes);
    let least =
        (0..len).into_grouping_map_by(|&row| keys[row]).min_by_key(|_, &row| (values[row], row)).into_values().sorted();
    let best = best_rows(&cx, &relation, End { var: VarId(1), is_lesser: true, null_passes: false }).unwrap();
    assert!(best.iter().map(|&row| row as usize).sorted().eq(least));
}
