fn main() -> std::process::ExitCode {
    reconcild::main()
}
