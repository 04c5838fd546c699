//! The queries over the music tables.
//!
//! Distinct tuples are counted over `SELECT DISTINCT`, which stock DataFusion accepts too, so both plans get one text.

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// A small #-hypertree width, perhaps only after redundant atoms are dropped.
    Structural,
    /// A large #-hypertree width, and a small degree.
    Hybrid,
    /// Distinct pairs at the ends of a chain of joins.
    Reach,
    /// Groups, outer joins and several aggregates.
    Reports,
    /// Joins on time.
    Ordered,
    /// Vertices that differ, absent edges, cycles and cliques.
    Patterns,
    /// No fan-out, so the naive plan is a good one.
    Easy,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Structural => "structural",
            Self::Hybrid => "hybrid",
            Self::Reach => "reach",
            Self::Reports => "reports",
            Self::Ordered => "ordered",
            Self::Patterns => "patterns",
            Self::Easy => "easy",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub kind: Kind,
    pub sql: &'static str,
}

pub const ALL: [Case; 21] = [
    FOLLOW_CHAINS,
    FOLLOWS_NEAR_A_LIKE,
    REDUNDANT_JOINS,
    PLAYED_A_FRIENDS_LIKE,
    PLAY_LIKE_PAIRS,
    ACTIVITY_TRIPLES,
    MOOD_MATCHES,
    SECOND_HAND_TRACKS,
    INFLUENCE_3_STEPS,
    SHARED_TASTE,
    COUNTRY_DASHBOARD,
    GENRE_AUDIENCE,
    MONTHLY_DEVICES,
    THREE_STEPS,
    ON_AIR_TOGETHER,
    LATER_AND_HIGHER,
    CHAINS_OF_STRANGERS,
    NOT_YET_FOLLOWED,
    TWO_LIKES_IN_COMMON,
    LISTENERS_OF_A_GENRE,
    ONE_ARTIST,
];

/// A plain count of a path: #-width 1.
pub const FOLLOW_CHAINS: Case = Case {
    name: "follow_chains",
    kind: Kind::Structural,
    sql: "SELECT COUNT(*) FROM playlists p JOIN follows a ON a.src = p.listener JOIN follows b ON b.src = a.dst
          JOIN likes l ON l.listener = b.dst",
};

/// One atom holds both free variables: #-width 1.
pub const FOLLOWS_NEAR_A_LIKE: Case = Case {
    name: "follows_near_a_like",
    kind: Kind::Structural,
    sql: "SELECT COUNT(*) FROM (SELECT DISTINCT a.src, a.dst
          FROM follows a JOIN follows b ON b.src = a.dst JOIN likes l ON l.listener = b.dst)",
};

/// The core is one atom.
const REDUNDANT_JOINS: Case = Case {
    name: "redundant_joins",
    kind: Kind::Structural,
    sql: "SELECT COUNT(*) FROM (SELECT DISTINCT a.listener, a.track
          FROM likes a JOIN likes b ON b.listener = a.listener JOIN likes c ON c.track = b.track)",
};

/// A triangle, in which one witness for each listener is enough.
const PLAYED_A_FRIENDS_LIKE: Case = Case {
    name: "played_a_friends_like",
    kind: Kind::Structural,
    sql: "SELECT COUNT(DISTINCT p.listener)
          FROM plays p JOIN follows f ON f.src = p.listener JOIN likes l ON l.listener = f.dst AND l.track = p.track",
};

/// #-width 2, but either id fixes the listener: degree 1.
pub const PLAY_LIKE_PAIRS: Case = Case {
    name: "play_like_pairs",
    kind: Kind::Hybrid,
    sql: "SELECT COUNT(*) FROM (SELECT DISTINCT p.id, l.id AS liked FROM plays p JOIN likes l USING (listener))",
};

/// #-width 3, degree 1.
pub const ACTIVITY_TRIPLES: Case = Case {
    name: "activity_triples",
    kind: Kind::Hybrid,
    sql: "SELECT COUNT(*) FROM (SELECT DISTINCT p.id, l.id AS liked, s.id AS list
          FROM plays p JOIN likes l ON l.listener = p.listener JOIN playlists s ON s.listener = p.listener)",
};

/// Degree 3: a pair that shares several moods counts once.
const MOOD_MATCHES: Case = Case {
    name: "mood_matches",
    kind: Kind::Hybrid,
    sql: "SELECT COUNT(*) FROM (SELECT DISTINCT t.track, p.playlist
          FROM track_moods t JOIN playlist_moods p USING (mood))",
};

/// Large and sparse.
const SECOND_HAND_TRACKS: Case = Case {
    name: "second_hand_tracks",
    kind: Kind::Reach,
    sql: "SELECT COUNT(*) FROM (SELECT DISTINCT f.src, p.track FROM follows f JOIN plays p ON p.listener = f.dst)",
};

/// Small and dense, with text as keys.
const INFLUENCE_3_STEPS: Case = Case {
    name: "influence_3_steps",
    kind: Kind::Reach,
    sql: "SELECT COUNT(*) FROM (SELECT DISTINCT a.src, c.dst
          FROM influences a JOIN influences b ON b.src = a.dst JOIN influences c ON c.src = b.dst)",
};

/// A comparison between the free variables.
const SHARED_TASTE: Case = Case {
    name: "shared_taste",
    kind: Kind::Reach,
    sql: "SELECT COUNT(*) FROM (SELECT DISTINCT a.listener, b.listener AS other
          FROM plays a JOIN plays b ON b.track = a.track AND a.listener < b.listener)",
};

/// Independent outer joins, whose rows multiply.
const COUNTRY_DASHBOARD: Case = Case {
    name: "country_dashboard",
    kind: Kind::Reports,
    sql: "SELECT u.country, COUNT(DISTINCT u.id) AS listeners, COUNT(DISTINCT p.track) AS played,
            COUNT(DISTINCT l.track) AS liked, COUNT(DISTINCT s.id) AS playlists
          FROM listeners u LEFT JOIN plays p ON p.listener = u.id LEFT JOIN likes l ON l.listener = u.id
          LEFT JOIN playlists s ON s.listener = u.id
          GROUP BY u.country",
};

/// Distinct counts beside aggregates that see every joined row.
const GENRE_AUDIENCE: Case = Case {
    name: "genre_audience",
    kind: Kind::Reports,
    sql: "SELECT t.genre, COUNT(DISTINCT f.src) AS audience,
            COUNT(DISTINCT p.id) FILTER (WHERE p.seconds > 300) AS long_plays, SUM(p.seconds) AS seconds_shown
          FROM tracks t JOIN plays p ON p.track = t.id JOIN follows f ON f.dst = p.listener
          GROUP BY t.genre",
};

/// A distinct count for each day, over a range of days.
pub const MONTHLY_DEVICES: Case = Case {
    name: "monthly_devices",
    kind: Kind::Ordered,
    sql: "SELECT c.day, COUNT(DISTINCT s.device)
          FROM generate_series(TIMESTAMP '2026-01-01', TIMESTAMP '2026-12-31', INTERVAL '1 day') AS c(day)
          LEFT JOIN sessions s ON date_trunc('day', s.starts) BETWEEN c.day - INTERVAL '29 days' AND c.day
          GROUP BY c.day",
};

/// A funnel: outer joins on bands, in a chain.
pub const THREE_STEPS: Case = Case {
    name: "three_steps",
    kind: Kind::Ordered,
    sql: "SELECT COUNT(DISTINCT a.device), COUNT(DISTINCT b.device), COUNT(DISTINCT c.device)
          FROM sessions a
          LEFT JOIN sessions b ON b.device = a.device AND b.step = 1
            AND b.starts > a.starts AND b.starts <= a.starts + INTERVAL '6 hours'
          LEFT JOIN sessions c ON c.device = b.device AND c.step = 2
            AND c.starts > b.starts AND c.starts <= b.starts + INTERVAL '6 hours'
          WHERE a.step = 0",
};

/// Overlapping intervals.
pub const ON_AIR_TOGETHER: Case = Case {
    name: "on_air_together",
    kind: Kind::Ordered,
    sql: "SELECT COUNT(*) FROM sessions a
          JOIN sessions b ON b.station = a.station AND a.starts < b.ends AND b.starts < a.ends",
};

/// Two independent inequalities.
pub const LATER_AND_HIGHER: Case = Case {
    name: "later_and_higher",
    kind: Kind::Ordered,
    sql: "SELECT COUNT(*) FROM sessions a
          JOIN sessions b ON b.device = a.device AND b.starts > a.starts AND b.station > a.station",
};

/// Paths of three edges that repeat no vertex.
const CHAINS_OF_STRANGERS: Case = Case {
    name: "chains_of_strangers",
    kind: Kind::Patterns,
    sql: "SELECT COUNT(*) FROM follows a JOIN follows b ON b.src = a.dst JOIN follows c ON c.src = b.dst
          WHERE a.src <> b.dst AND b.src <> c.dst AND a.src <> c.dst",
};

/// An edge that must be absent.
const NOT_YET_FOLLOWED: Case = Case {
    name: "not_yet_followed",
    kind: Kind::Patterns,
    sql: "SELECT COUNT(*) FROM follows a JOIN follows b ON b.src = a.dst
          WHERE a.src <> b.dst AND NOT EXISTS (SELECT 1 FROM follows c WHERE c.src = a.src AND c.dst = b.dst)",
};

/// A cycle of four, without its mirror images.
const TWO_LIKES_IN_COMMON: Case = Case {
    name: "two_likes_in_common",
    kind: Kind::Patterns,
    sql: "SELECT COUNT(*) FROM likes a JOIN likes b ON b.listener = a.listener AND a.track < b.track
          JOIN likes c ON c.track = a.track AND a.listener < c.listener
          JOIN likes d ON d.listener = c.listener AND d.track = b.track",
};

/// A join on a key.
const LISTENERS_OF_A_GENRE: Case = Case {
    name: "listeners_of_a_genre",
    kind: Kind::Easy,
    sql: "SELECT COUNT(DISTINCT p.listener) FROM plays p JOIN tracks t ON t.id = p.track WHERE t.genre = 'genre 3'",
};

/// A filter leaves few rows.
const ONE_ARTIST: Case = Case {
    name: "one_artist",
    kind: Kind::Easy,
    sql: "SELECT COUNT(DISTINCT u.country)
          FROM tracks t JOIN likes l ON l.track = t.id JOIN listeners u ON u.id = l.listener
          WHERE t.artist = 'artist 7'",
};
