//! `bizurfs manual`: man pages and shell completions, made from the command line's definition.

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::arguments::Arguments;
use crate::mounting::helper;

const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "bizurfs"),
    (Shell::Zsh, "zsh/vendor-completions", "_bizurfs"),
    (Shell::Fish, "fish/vendor_completions.d", "bizurfs.fish"),
];

#[derive(clap::Args)]
pub struct Args {
    /// A directory laid out like /usr/share
    share: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let directory = |name: &str| {
        let path = args.share.join(name);
        fs::create_dir_all(&path).with_context(|| format!("cannot create {path:?}")).map(|()| path)
    };
    clap_mangen::generate_to(Arguments::command(), directory("man/man1")?)?;
    Man::new(helper::Arguments::command()).section("8").generate_to(directory("man/man8")?)?;
    for (shell, place, name) in COMPLETIONS {
        let mut file = File::create(directory(place)?.join(name))?;
        clap_complete::generate(shell, &mut Arguments::command(), "bizurfs", &mut file);
    }
    Ok(())
}
