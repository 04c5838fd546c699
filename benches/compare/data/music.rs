//! The tables of a music service. The listeners who play the most also like, follow and are followed the most, so joins
//! on a listener fan out. No key is declared.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Int64Array, RecordBatch, RecordBatchIterator, StringArray, TimestampSecondArray,
};
use datafusion::error::Result;
use fastrand::Rng;
use sharpcq_core::skew::Keys;

use super::generated::Generated;

const SEED: u64 = 1;
/// The most moods of one track or playlist.
const MOODS_EACH: usize = 3;
const YEAR: std::ops::Range<i64> = 1_767_225_600..1_798_761_600;

pub fn tables(scale: f64) -> Result<Vec<Generated>> {
    let rng = &mut Rng::with_seed(SEED);
    let rows = |at_scale_1: usize| (at_scale_1 as f64 * scale).round() as usize;
    let [listeners, tracks, artists] = [50_000, 40_000, 3_000].map(|count| Keys::new(rows(count), rng));
    let [countries, genres, moods] = [40, 20, 24].map(|count| Keys::new(count, rng));
    let [plays, likes, playlists, follows, influences] = [400_000, 150_000, 60_000, 400_000, 40_000].map(rows);
    let [track, track_mood] = moods.tag(tracks.count(), MOODS_EACH, rng);
    let [playlist, playlist_mood] = moods.tag(playlists, MOODS_EACH, rng);

    let tables = [
        (
            "listeners",
            vec![
                ("id", ids(listeners.count())),
                ("country", names("country", countries.draw(listeners.count(), rng))),
                ("age", uniform(listeners.count(), 16..80, rng)),
            ],
        ),
        (
            "tracks",
            vec![
                ("id", ids(tracks.count())),
                ("artist", names("artist", artists.draw(tracks.count(), rng))),
                ("genre", names("genre", genres.draw(tracks.count(), rng))),
                ("seconds", uniform(tracks.count(), 60..600, rng)),
            ],
        ),
        (
            "plays",
            vec![
                ("id", ids(plays)),
                ("listener", integers(listeners.draw(plays, rng))),
                ("track", integers(tracks.draw(plays, rng))),
                ("seconds", uniform(plays, 1..600, rng)),
            ],
        ),
        (
            "likes",
            vec![
                ("id", ids(likes)),
                ("listener", integers(listeners.draw(likes, rng))),
                ("track", integers(tracks.draw(likes, rng))),
            ],
        ),
        ("playlists", vec![("id", ids(playlists)), ("listener", integers(listeners.draw(playlists, rng)))]),
        ("follows", ["src", "dst"].map(|end| (end, integers(listeners.draw(follows, rng)))).into()),
        ("influences", ["src", "dst"].map(|end| (end, names("artist", artists.draw(influences, rng)))).into()),
        ("track_moods", vec![("track", integers(track)), ("mood", integers(track_mood))]),
        ("playlist_moods", vec![("playlist", integers(playlist)), ("mood", integers(playlist_mood))]),
    ];
    let sessions = ("sessions", sessions(rows(400_000), rng));
    tables.into_iter().chain([sessions]).map(|(name, columns)| table(name, columns)).collect()
}

/// A year of listening. The number of devices and stations is fixed, so a larger table has more rows to each.
fn sessions(rows: usize, rng: &mut Rng) -> Vec<(&'static str, ArrayRef)> {
    let starts: Vec<i64> = (0..rows).map(|_| rng.i64(YEAR)).collect();
    let ends: Vec<i64> = starts.iter().map(|start| start + rng.i64(60..14_400)).collect();
    vec![
        ("device", integers(Keys::new(4_000, rng).draw(rows, rng))),
        ("station", integers(Keys::new(200, rng).draw(rows, rng))),
        ("step", uniform(rows, 0..3, rng)),
        ("starts", Arc::new(TimestampSecondArray::from(starts))),
        ("ends", Arc::new(TimestampSecondArray::from(ends))),
    ]
}

fn table(name: &'static str, columns: Vec<(&str, ArrayRef)>) -> Result<Generated> {
    let batch = RecordBatch::try_from_iter(columns)?;
    let schema = batch.schema();
    Ok((name, Box::new(RecordBatchIterator::new([Ok(batch)], schema))))
}

fn integers(values: impl IntoIterator<Item = u32>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values.into_iter().map(i64::from)))
}

fn ids(rows: usize) -> ArrayRef {
    integers(0..rows as u32)
}

fn uniform(rows: usize, range: std::ops::Range<u32>, rng: &mut Rng) -> ArrayRef {
    integers((0..rows).map(|_| rng.u32(range.clone())))
}

fn names(prefix: &str, keys: Vec<u32>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(keys.into_iter().map(|key| format!("{prefix} {key}"))))
}
