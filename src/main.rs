fn main() -> std::process::ExitCode {
    plcgate::main()
}
