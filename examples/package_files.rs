//! Writes the man pages and shell completions of both programs into a folder, for `make deb`.

use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

fn main() -> anyhow::Result<()> {
    let folder = PathBuf::from(std::env::args_os().nth(1).context("name the folder")?);
    std::fs::create_dir_all(&folder)?;
    for mut command in [netqsip::cli::Command::command(), cops_pdp::cli::Command::command()] {
        let name = command.get_name().to_owned();
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut command, &name, &folder)?;
        }
    }
    for command in [netqsip::cli::Command::command(), cops_pdp::cli::Command::command()] {
        clap_mangen::generate_to(command, &folder)?;
    }
    Ok(())
}
