//! Counts below one pivot in matrices of bits, where every other variable is a neighbour of the pivot: triangles, cliques,
//! wheels.
//!
//! The pivot's neighbours are numbered from 1, and each relation between two of the other variables becomes a small
//! matrix over those numbers. Binding a variable is then an `AND` of rows, and the last one is a population count
//! (Danisch, Balalau and Sozio, *Listing k-cliques in Sparse Real-World Graphs*).

use std::sync::Arc;

use itertools::Itertools;
use multiversion::multiversion;

use super::sorted::{SKEW, gallop};
use crate::data::{Buffer, Context, Result, Trie};

/// The most neighbours that a pivot may have.
const MAX_NEIGHBOURS: usize = 4095;
/// A matrix is worth its making if it has no more than this many words for each edge that is looked at.
const WORDS_PER_EDGE: usize = 4;

/// A relation of two columns, between two levels of a join.
pub struct Arrow {
    pub from: usize,
    pub to: usize,
    pub trie: Arc<Trie>,
    /// Of its second column.
    pub domain: usize,
}

pub struct Neighbourhood {
    /// The different relations that give neighbours of the pivot.
    lists: Vec<Arrow>,
    /// The different matrices, between positions in `lists`.
    matrices: Vec<Arrow>,
    /// For each level but the pivot's: its list, and the later levels that it restricts, each with its matrix.
    levels: Vec<(usize, Vec<(usize, usize)>)>,
}

/// The memory of one thread.
#[derive(Default)]
pub struct LocalBits {
    /// For each list, the number of each code, or 0.
    numbers: Vec<Buffer<u16>>,
    matrices: Vec<Buffer<u64>>,
    /// For each level, the candidates of it and of each later one.
    candidates: Option<Buffer<u64>>,
}

/// The position in `known` of one like `arrow`, which is added if there is none.
fn position(known: &mut Vec<Arrow>, arrow: Arrow) -> usize {
    let is_alike = |own: &Arrow| Arc::ptr_eq(&own.trie, &arrow.trie) && (own.from, own.to) == (arrow.from, arrow.to);
    known.iter().position(is_alike).unwrap_or_else(|| {
        known.push(arrow);
        known.len() - 1
    })
}

impl Neighbourhood {
    /// `arrows` are all that the `levels` of a join ask for. Level 0 is the pivot's.
    pub fn new(arrows: Vec<Arrow>, levels: usize) -> Option<Self> {
        let (first, others): (Vec<_>, Vec<_>) = arrows.into_iter().partition(|arrow| arrow.from == 0);
        if levels < 3
            || others.is_empty()
            || (levels == 3 && others.len() > 1)
            || !first.iter().map(|arrow| arrow.to).sorted().eq(1..levels)
        {
            return None;
        }
        let mut own = Self { lists: vec![], matrices: vec![], levels: vec![(0, vec![]); levels - 1] };
        for arrow in first {
            let level = arrow.to - 1;
            own.levels[level].0 = position(&mut own.lists, Arrow { to: 0, ..arrow });
        }
        for arrow in others {
            let (from, to) = (arrow.from - 1, arrow.to - 1);
            let matrix = position(&mut own.matrices, Arrow { from: own.levels[from].0, to: own.levels[to].0, ..arrow });
            own.levels[from].1.push((to, matrix));
        }
        Some(own)
    }

    /// The bindings of all other levels. `None` if the neighbourhood is too large or too sparse for matrices.
    pub fn count(&self, cx: &Context, pivot: u32, bits: &mut LocalBits) -> Result<Option<usize>> {
        let list = |position: usize| self.lists[position].trie.adjacency().neighbours(pivot);
        if bits.numbers.is_empty() {
            bits.numbers = self.lists.iter().map(|own| Buffer::zeroed(cx, own.domain)).try_collect()?;
            bits.matrices = self.matrices.iter().map(|_| Buffer::new(cx)).collect();
        }
        if let ([arrow], [_, _]) = (&self.matrices[..], &self.levels[..]) {
            return triangles(cx, arrow, (list(arrow.from), list(arrow.to)), &mut bits.numbers[arrow.to]).map(Some);
        }
        let longest = (0..self.lists.len()).map(|own| list(own).len()).max().unwrap_or(0);
        let (words, levels) = (longest / 64 + 1, self.levels.len());
        let is_dense = |matrix: &Arrow| {
            let edges = list(matrix.from).iter().map(|&code| matrix.trie.adjacency().neighbours(code).len());
            words * longest <= WORDS_PER_EDGE * edges.map(|own| own.min(longest)).sum::<usize>()
        };
        if longest > MAX_NEIGHBOURS || (words > WORDS_PER_EDGE && !self.matrices.iter().all(is_dense)) {
            return Ok(None);
        }
        let candidates = bits.candidates.get_or_insert_with(|| Buffer::new(cx));
        for (position, numbers) in bits.numbers.iter_mut().enumerate() {
            list(position).iter().zip(1..).for_each(|(&code, number)| numbers[code as usize] = number);
        }
        for (arrow, matrix) in self.matrices.iter().zip(&mut bits.matrices) {
            matrix.clear();
            matrix.lengthen((list(arrow.from).len() + 1) * words, 0)?;
            arrow.trie.warm(list(arrow.from));
            for (&code, row) in list(arrow.from).iter().zip(matrix.chunks_exact_mut(words).skip(1)) {
                let (ends, numbers) = (arrow.trie.adjacency().neighbours(code), &bits.numbers[arrow.to]);
                each_number(ends, (list(arrow.to), numbers), |number| row[number / 64] |= 1 << (number % 64));
            }
        }
        for (position, numbers) in bits.numbers.iter_mut().enumerate() {
            list(position).iter().for_each(|&code| numbers[code as usize] = 0);
        }
        candidates.clear();
        candidates.lengthen(levels * levels * words, 0)?;
        for ((own, _), row) in self.levels.iter().zip(candidates.chunks_exact_mut(words)) {
            (1..=list(*own).len()).for_each(|number| row[number / 64] |= 1 << (number % 64));
        }
        let descent = Descent { cx, levels: &self.levels, matrices: &bits.matrices, words };
        descent.count(0, candidates).map(Some)
    }
}

/// With three variables no matrix is needed, and the count is that of the bits which it would have.
fn triangles(cx: &Context, arrow: &Arrow, (from, to): (&[u32], &[u32]), marks: &mut [u16]) -> Result<usize> {
    let mut count = 0;
    to.iter().for_each(|&code| marks[code as usize] = 1);
    for codes in from.chunks(MAX_NEIGHBOURS) {
        cx.check()?;
        for &code in codes {
            each_number(arrow.trie.adjacency().neighbours(code), (to, marks), |mark| count += usize::from(mark > 0));
        }
    }
    to.iter().for_each(|&code| marks[code as usize] = 0);
    Ok(count)
}

/// Calls `visit` with the number of each of `ends` that is in `list`, and any number of times with 0.
#[inline(always)]
fn each_number(mut ends: &[u32], (list, numbers): (&[u32], &[u16]), mut visit: impl FnMut(usize)) {
    if ends.len() <= 4 * SKEW * list.len() {
        return ends.iter().for_each(|&code| visit(numbers[code as usize].into()));
    }
    for (position, &code) in list.iter().enumerate() {
        ends = &ends[gallop(ends, code)..];
        visit(if ends.first() == Some(&code) { position + 1 } else { 0 });
    }
}

struct Descent<'a> {
    cx: &'a Context,
    levels: &'a [(usize, Vec<(usize, usize)>)],
    matrices: &'a [Buffer<u64>],
    words: usize,
}

impl Descent<'_> {
    /// `room` starts with the candidates of the levels from `depth` on.
    fn count(&self, depth: usize, room: &mut [u64]) -> Result<usize> {
        let (words, (_, restricted)) = (self.words, &self.levels[depth]);
        let (candidates, room) = room.split_at_mut((self.levels.len() - depth) * words);
        let (own, later) = candidates.split_at(words);
        if let ([(_, matrix)], true) = (&restricted[..], later.len() == words) {
            return Ok(count_edges(own, &self.matrices[*matrix], later));
        } else if later.is_empty() {
            return Ok(own.iter().map(|word| word.count_ones() as usize).sum());
        }
        self.cx.check()?;
        let mut total = 0;
        for number in numbers(own) {
            room[..later.len()].copy_from_slice(later);
            let mut is_possible = true;
            for &(level, matrix) in restricted {
                let (left, row) =
                    (&mut room[(level - depth - 1) * words..][..words], &self.matrices[matrix][number * words..]);
                left.iter_mut().zip(row).for_each(|(left, row)| *left &= row);
                is_possible &= left.iter().any(|&word| word != 0);
            }
            total += if is_possible { self.count(depth + 1, room)? } else { 0 };
        }
        Ok(total)
    }
}

#[inline(always)]
fn numbers(set: &[u64]) -> impl Iterator<Item = usize> {
    set.iter().enumerate().flat_map(|(position, &word)| {
        let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
        rests.take_while(|&rest| rest != 0).map(move |rest| 64 * position + rest.trailing_zeros() as usize)
    })
}

/// The set bits of `matrix` within these rows and columns.
#[multiversion(targets("x86_64+avx2+bmi1+popcnt"))]
fn count_edges(rows: &[u64], matrix: &[u64], columns: &[u64]) -> usize {
    let common = |(a, b): (&u64, &u64)| (a & b).count_ones() as usize;
    match columns {
        [only] => numbers(rows).map(|row| common((&matrix[row], only))).sum(),
        [a, b] => numbers(rows).map(|row| common((&matrix[2 * row], a)) + common((&matrix[2 * row + 1], b))).sum(),
        _ => {
            numbers(rows).map(|row| matrix[row * columns.len()..].iter().zip(columns).map(common).sum::<usize>()).sum()
        }
    }
}
