//! A trie of two columns over one domain, as a graph.

use super::context::{Context, Result};
use super::memory::Buffer;
use super::trie::Trie;

/// Whether each edge has its reverse.
pub fn is_symmetric(cx: &Context, trie: &Trie) -> Result<bool> {
    let edges = trie.adjacency();
    // The sources come in ascending order, and so must come in the list of each target.
    let (mut met, mut holds) = (Buffer::filled(cx, edges.offsets.len(), 0u32)?, true);
    for sources in trie.values[0].chunks(64) {
        cx.check()?;
        for &source in sources {
            for &target in edges.neighbours(source) {
                holds &= edges.neighbours(target).get(met[target as usize] as usize) == Some(&source);
                met[target as usize] += 1;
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
    let rank = |code: u32| (edges.neighbours(code).len() as u64) << 32 | u64::from(code);
    let (mut sources, mut targets) =
        (Buffer::with_capacity(cx, trie.len() / 2)?, Buffer::with_capacity(cx, trie.len() / 2)?);
    let mut higher = Buffer::new(cx);
    for &source in trie.values[0].iter() {
        cx.check()?;
        higher.clear();
        higher.extend_from_slice(edges.neighbours(source))?;
        higher.retain(|target| rank(source) < rank(target));
        targets.extend_from_slice(&higher)?;
        sources.lengthen(targets.len(), source)?;
    }
    Ok([sources, targets])
}
