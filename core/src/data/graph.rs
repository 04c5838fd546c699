//! A trie of two columns over one domain, as a graph.

use super::buckets::Codes;
use super::context::{Context, Result, STRIDE};
use super::distribute::distribute;
use super::memory::Buffer;
use super::trie::Trie;

/// Whether each edge has its reverse.
pub fn is_symmetric(cx: &Context, trie: &Trie) -> Result<bool> {
    let (offsets, targets) = (trie.adjacency().offsets, &trie.values[1][..]);
    // Sources ascend, so each must be the next in the list of its targets. What is left of a list then leads upwards.
    let (mut next, mut holds) = (Buffer::collect(cx, offsets.iter().copied())?, true);
    for sources in trie.values[0].chunks(64) {
        cx.check()?;
        for &source in sources {
            let Some(rest) = targets.get(next[source as usize] as usize..offsets[source as usize + 1] as usize) else {
                return Ok(false);
            };
            for &target in rest {
                let at = &mut next[target as usize];
                holds &= (target >= source) & (*at < offsets[target as usize + 1]);
                holds &= targets.get(*at as usize) == Some(&source);
                *at += 1;
            }
        }
        if !holds {
            break;
        }
    }
    Ok(holds)
}

/// The sources and targets of the edges that lead to a vertex of higher degree, or of the same and a higher code. In a
/// graph of m edges, no vertex has more than √(2m) of them.
pub fn oriented(cx: &Context, trie: &Trie) -> Result<[Buffer<u32>; 2]> {
    let edges = trie.adjacency();
    let degrees = Buffer::collect(cx, edges.offsets.windows(2).map(|ends| ends[1] - ends[0]))?;
    let rank = |code: u32| u64::from(degrees[code as usize]) << 32 | u64::from(code);
    let parts = cx.map(trie.len() as f64, trie.values[0].chunks(STRIDE / 8).collect(), |own| {
        cx.check()?;
        let mut pairs = Buffer::with_capacity(cx, own.iter().map(|&source| degrees[source as usize] as usize).sum())?;
        own.iter()
            .try_for_each(|&source| pairs.extend(edges.neighbours(source).iter().map(|&target| [source, target])))?;
        pairs.retain(|[source, target]| rank(source) < rank(target));
        Ok(pairs)
    })?;
    let column = |end: usize| -> Result<_> {
        let mut codes = Buffer::with_capacity(cx, parts.iter().map(|pairs| pairs.len()).sum())?;
        parts.iter().try_for_each(|pairs| codes.extend(pairs.iter().map(|pair| pair[end])))?;
        Ok(codes)
    };
    Ok([column(0)?, column(1)?])
}

/// The sources and targets of all edges, with the vertices numbered from 1 in the order of their degrees.
pub fn by_degree(cx: &Context, trie: &Trie) -> Result<[Buffer<u32>; 2]> {
    let edges = trie.adjacency();
    let degrees = Buffer::collect(cx, trie.values[0].iter().map(|&code| edges.neighbours(code).len() as u32))?;
    let domain = degrees.iter().max().map_or(0, |&most| most as usize) + 1;
    let (_, order) = distribute(cx, &Codes { codes: &degrees, domain }, |row| trie.values[0][row])?;
    let mut ranks = Buffer::filled(cx, edges.offsets.len(), 0)?;
    order.iter().zip(1..).for_each(|(&code, rank)| ranks[code as usize] = rank);
    let (mut sources, mut targets) = (Buffer::with_capacity(cx, trie.len())?, Buffer::with_capacity(cx, trie.len())?);
    for codes in order.chunks(STRIDE / 64) {
        cx.check()?;
        for &code in codes {
            targets.extend(edges.neighbours(code).iter().map(|&target| ranks[target as usize]))?;
            sources.lengthen(targets.len(), ranks[code as usize])?;
        }
    }
    Ok([sources, targets])
}

/// The sources and targets of the edges that lead to a lower code.
pub fn descending(cx: &Context, trie: &Trie) -> Result<[Buffer<u32>; 2]> {
    let (mut sources, mut targets) =
        (Buffer::with_capacity(cx, trie.len() / 2)?, Buffer::with_capacity(cx, trie.len() / 2)?);
    for codes in trie.values[0].chunks(STRIDE / 64) {
        cx.check()?;
        for &code in codes {
            let all = trie.adjacency().neighbours(code);
            targets.extend_from_slice(&all[..all.partition_point(|&target| target < code)])?;
            sources.lengthen(targets.len(), code)?;
        }
    }
    Ok([sources, targets])
}
