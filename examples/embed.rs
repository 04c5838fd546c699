//! Switches the extension on in a session of your own: `cargo run --example embed`.

use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_sharpcq::SharpCqContextExt;

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = SessionContext::new().enable_sharpcq();
    ctx.sql("CREATE TABLE edges (src INT, dst INT) AS VALUES (1, 2), (1, 3), (2, 4), (3, 4)").await?;
    let pairs = "SELECT COUNT(DISTINCT a.src, b.dst) FROM edges a JOIN edges b ON a.dst = b.src";
    ctx.sql(pairs).await?.show().await
}
