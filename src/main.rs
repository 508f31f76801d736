fn main() -> std::process::ExitCode {
    netqsip::cli::main()
}
