#[derive(clap::Args)]
pub struct Options {}
pub fn lab(_: Options) -> anyhow::Result<std::process::ExitCode> { anyhow::bail!("x") }
