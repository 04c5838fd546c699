//! Runs the SQL of `docs/recipes.md`. The comments after a query are its rows.

use itertools::Itertools;

use crate::support::{rows, run, session, stock_rows, text};

#[tokio::test]
async fn recipes_give_their_rows_by_sorting() {
    let (ctx, page) = (session(), include_str!("../../docs/recipes.md"));
    let mut queries = 0;
    for block in page.split("```sql\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
        let (script, comments) = block.rsplit_once(';').unwrap();
        let (setup, query) = script.find("SELECT").map_or((script, ""), |start| script.split_at(start));
        run(&ctx, setup).await;
        if query.is_empty() {
            continue;
        }
        let expected = comments.lines().filter_map(|line| line.strip_prefix("-- ")).collect_vec();
        assert_eq!(rows(&ctx, query).await.unwrap(), expected, "{query}");
        assert_eq!(stock_rows(&ctx, query).await, expected, "{query}");
        let plan = text(&ctx, &format!("EXPLAIN ANALYZE {query}")).await;
        assert!(plan.contains("eliminated by sorting") && !plan.contains("pair by pair"), "{plan}");
        assert!(!plan.contains("JoinExec"), "{plan}");
        queries += 1;
    }
    assert_eq!(queries, 4);
}
