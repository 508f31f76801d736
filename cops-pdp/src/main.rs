fn main() -> std::process::ExitCode {
    cops_pdp::cli::main()
}
