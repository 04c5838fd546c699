//! Edge lists and Matrix Market.

use crate::harness::{Run, Sandbox, read};

fn matrix(kind: &str, body: &str) -> Run {
    Sandbox::with("m.mtx", format!("%%MatrixMarket matrix {kind}\n% made up\n{body}"))
        .sql(&[], "FROM 'm.mtx' ORDER BY 1, 2")
}

#[test]
fn comments_may_start_with_a_percent_sign() {
    let edges = "column_1,column_2\n4,5\n5,6\n";
    read("% asym\n% 2 3 3\n4 5\n% more\n5 6\n", &[]).prints(edges).reports(&["1 comment line"]);
    read("% bip unweighted\n4\t5\n5\t6\n", &[]).prints(edges);
    read("% of all,n\n5,1\n", &[]).prints("% of all,n\n5,1\n");
    read("code,n\n%20,1\n", &[]).prints("code,n\n%20,1\n");
}

#[test]
fn the_line_of_sizes_is_no_edge() {
    matrix("coordinate pattern general", "4 4 2\n1 2\n4 1\n").prints("src,dst\n1,2\n4,1\n");
    matrix("coordinate integer general", "4 4 2\n1 2 7\n\n4\t1  -3\n").prints("src,dst,value\n1,2,7\n4,1,-3\n");
    matrix("array real general", "2 2\n1\n+2.5\n3D1\n.5\n")
        .prints("src,dst,value\n1,1,1.0\n1,2,30.0\n2,1,2.5\n2,2,0.5\n");
}

#[test]
fn half_a_matrix_stands_for_both_directions() {
    matrix("coordinate pattern symmetric", "3 3 2\n2 1\n3 3\n")
        .prints("src,dst\n1,2\n2,1\n3,3\n")
        .reports(&["both directions"]);
    matrix("coordinate integer skew-symmetric", "2 2 1\n2 1 5\n").prints("src,dst,value\n1,2,-5\n2,1,5\n");
    matrix("coordinate complex hermitian", "2 2 1\n2 1 1 2\n")
        .prints("src,dst,value,imaginary\n1,2,1.0,-2.0\n2,1,1.0,2.0\n");
    matrix("array integer symmetric", "2 2\n1\n2\n3\n").prints("src,dst,value\n1,1,1\n1,2,2\n2,1,2\n2,2,3\n");
}

#[test]
fn a_matrix_that_breaks_its_word_is_located() {
    matrix("coordinate pattern general", "3 3 2\n1 2\n").fails(&["m.mtx, line 3", "promise 2 entries", "--skip"]);
    matrix("coordinate pattern general", "3 3 1\n1 4\n").fails(&["m.mtx, line 4", "3 by 3"]);
    matrix("coordinate real general", "3 3 1\n1 2\n").fails(&["m.mtx, line 4"]);
    matrix("tensor", "").fails(&["m.mtx, line 1", "%%MatrixMarket"]);
    let cut = Sandbox::with("m.mtx", "%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 2\n");
    cut.sql(&[], "FROM 'm.mtx?skip=2'").prints("column_1,column_2\n1,2\n");
}
