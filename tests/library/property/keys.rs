//! The types that the column `k` can have, each with its extreme values.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    ArrayRef, Int32Array, Int64Array, IntervalMonthDayNanoArray, ListArray, StringArray, StructArray,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Int32Type, IntervalMonthDayNano};

/// SQL with a `$` for each argument. Some of it fails on the extremes.
pub struct Forms {
    pub functions: &'static [&'static str],
    pub inequalities: &'static [&'static str],
}

const NUMBERS: &Forms = &Forms {
    functions: &["($ + 1)", "abs($)", "CAST($ AS INT)", "(- $)", "CAST($ AS VARCHAR)"],
    inequalities: &["($ - $ < 1)", "(abs($ - $) <= 1)", "(($ - $) / 2 >= 0)", "(abs($ - $) > 0.25)", "($ < $ * 1.5)"],
};
const TEXT: &Forms = &Forms {
    functions: &["upper($)", "CAST($ AS BIGINT)", "substr($, 1, 1)", "($ LIKE 'a%')", "($ || 'a')"],
    inequalities: &["($ < $ || 'z')", "(length($) - length($) <= 1)"],
};
const DATES: &Forms = &Forms {
    functions: &["date_trunc('month', $)", "($ + INTERVAL '1 day')", "CAST($ AS DATE)", "date_part('year', $)"],
    inequalities: &[
        "($ <= $ + INTERVAL '1 month')",
        "($ - $ < INTERVAL '25 hours')",
        "(CAST($ AS DATE) - CAST($ AS DATE) BETWEEN 0 AND 1)",
        "(abs(date_part('day', $) - date_part('day', $)) <= 1)",
    ],
};
const OTHERS: &Forms = &Forms { functions: &["CAST($ AS VARCHAR)"], inequalities: &["(NOT $ < $)"] };

pub struct KeyType {
    /// In ascending order.
    pub values: ArrayRef,
    pub forms: &'static Forms,
}

pub static KEY_TYPES: LazyLock<Vec<KeyType>> = LazyLock::new(|| {
    let text = |values: &[&str]| Arc::new(StringArray::from(values.to_vec())) as ArrayRef;
    let narrow: ArrayRef = Arc::new(Int32Array::from(vec![i32::MIN, 0, 19_860, i32::MAX]));
    let wide: ArrayRef = Arc::new(Int64Array::from(vec![i64::MIN, 0, 1_715_940_000, 253_402_214_400_000, i64::MAX]));
    let words = text(&["", "7", "a", "a string too long for a view", "a string too long for a view, too", "é"]);
    let digits = |count: usize| {
        let nines = "9".repeat(count - 2) + ".99";
        text(&[&format!("-{nines}"), "0", "0.01", &nines])
    };
    let intervals =
        [(i32::MIN, 0), (0, 0), (0, 1), (i32::MAX, 0)].map(|(months, days)| IntervalMonthDayNano::new(months, days, 0));
    let lists = [vec![], vec![Some(1)], vec![Some(1), Some(2)], vec![Some(i32::MAX)]].map(Some);
    let kinds: Vec<(ArrayRef, &[&str], _)> = vec![
        (Arc::clone(&wide), &["Int64", "Dictionary(Int32, Int64)"], NUMBERS),
        (Arc::clone(&narrow), &["Int32"], NUMBERS),
        (text(&["-128", "0", "1", "127"]), &["Int8"], NUMBERS),
        (text(&["-32768", "0", "1", "32767"]), &["Int16"], NUMBERS),
        (text(&["0", "1", "128", "255"]), &["UInt8"], NUMBERS),
        (text(&["0", "1", "2147483648", "4294967295"]), &["UInt32"], NUMBERS),
        (text(&["0", "1", "9223372036854775808", "18446744073709551615"]), &["UInt64"], NUMBERS),
        (text(&["-65504", "0", "0.5", "65504"]), &["Float32"], NUMBERS),
        (digits(9), &["Decimal32(9, 2)", "Decimal128(9, 2)"], NUMBERS),
        (digits(18), &["Decimal64(18, 2)", "Decimal128(18, 2)"], NUMBERS),
        (digits(38), &["Decimal128(38, 2)"], NUMBERS),
        (digits(76), &["Decimal256(76, 2)"], NUMBERS),
        (text(&["false", "true"]), &["Boolean"], OTHERS),
        (Arc::clone(&words), &["Utf8", "LargeUtf8", "Utf8View", "Dictionary(Int16, Utf8)"], TEXT),
        (words, &["Binary", "BinaryView"], OTHERS),
        (narrow, &["Date32"], DATES),
        (Arc::clone(&wide), &["Timestamp(s)", "Timestamp(ms)", "Timestamp(µs)", "Timestamp(ns, \"+02:00\")"], DATES),
        (
            text(&["0001-01-01", "2024-05-17", "2024-05-18", "9999-12-31"]),
            &["Date32", "Date64", "Timestamp(µs)"],
            DATES,
        ),
        (text(&["00:00:00", "12:00:00", "23:59:59.999999999"]), &["Time64(ns)"], OTHERS),
        (wide, &["Duration(ns)"], OTHERS),
        (Arc::new(Int64Array::from(vec![-1, 0, 3, 86_400])), &["Duration(s)"], OTHERS),
    ];
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let cast =
        |values: &ArrayRef, name: &str| cast_with_options(values, &name.parse::<DataType>().unwrap(), &strict).unwrap();
    let plain = kinds
        .iter()
        .flat_map(|(values, names, forms)| names.iter().map(|name| KeyType { values: cast(values, name), forms }));
    let others: [ArrayRef; 3] = [
        Arc::new(IntervalMonthDayNanoArray::from(intervals.to_vec())),
        Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists)),
        Arc::new(StructArray::try_from(vec![("word", text(&["", "a", "b"]))]).unwrap()),
    ];
    plain.chain(others.map(|values| KeyType { values, forms: OTHERS })).collect()
});
