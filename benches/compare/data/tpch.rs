//! The eight tables of TPC-H.

use tpchgen::distribution::Distributions;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};
use tpchgen::text::TextPool;
use tpchgen_arrow::{
    CustomerArrow, LineItemArrow, NationArrow, OrderArrow, PartArrow, PartSuppArrow, RegionArrow, SupplierArrow,
};

use super::generated::Generated;

/// Comments are cut from a pool of text. The standard one has 300 MB, and takes far longer to make than small tables.
const SMALL_TEXT_POOL: i32 = 1 << 20;

pub fn tables(scale: f64) -> Vec<Generated> {
    let words = Distributions::static_default();
    let text: &TextPool = match scale {
        ..1.0 => Box::leak(Box::new(TextPool::new(SMALL_TEXT_POOL, words))),
        _ => TextPool::get_or_init_default(),
    };
    macro_rules! scaled {
        ($arrow:ident, $generator:ident) => {
            Box::new($arrow::new($generator::new_with_distributions_and_text_pool(scale, 1, 1, words, text)))
        };
    }
    vec![
        ("region", Box::new(RegionArrow::new(RegionGenerator::new_with_distributions_and_text_pool(words, text)))),
        ("nation", Box::new(NationArrow::new(NationGenerator::new_with_distributions_and_text_pool(words, text)))),
        ("supplier", scaled!(SupplierArrow, SupplierGenerator)),
        ("customer", scaled!(CustomerArrow, CustomerGenerator)),
        ("part", scaled!(PartArrow, PartGenerator)),
        ("partsupp", Box::new(PartSuppArrow::new(PartSuppGenerator::new_with_text_pool(scale, 1, 1, text)))),
        ("orders", scaled!(OrderArrow, OrderGenerator)),
        ("lineitem", scaled!(LineItemArrow, LineItemGenerator)),
    ]
}
