//! `sharpcq`: a SQL shell that counts over joins without producing the join.

fn main() -> std::process::ExitCode {
    sharpcq_cli::main(std::env::args_os())
}
