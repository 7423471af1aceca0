//! The `prmm` program.

fn main() -> std::process::ExitCode {
    prmm_user::commands::main()
}
