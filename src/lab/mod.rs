#[derive(clap::Subcommand)]
pub enum App { X }
impl App { pub fn run(self) -> anyhow::Result<()> { Ok(()) } }
