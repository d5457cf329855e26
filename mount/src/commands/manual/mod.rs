//! `bizurfs manual`: man pages and shell completions, made from the command line's definition.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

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

pub fn run(program: Command, args: &Args) -> Result<()> {
    let directory = |name: &str| {
        let path = args.share.join(name);
        fs::create_dir_all(&path).with_context(|| format!("cannot create {path:?}")).map(|()| path)
    };
    write_pages(program.clone(), "1", &directory("man/man1")?)?;
    write_pages(helper::HelperArguments::command(), "8", &directory("man/man8")?)?;
    for (shell, place, name) in COMPLETIONS {
        let mut file = File::create(directory(place)?.join(name))?;
        clap_complete::generate(shell, &mut program.clone(), "bizurfs", &mut file);
    }
    Ok(())
}

fn write_pages(command: Command, section: &str, directory: &Path) -> Result<()> {
    let mut root = command.disable_help_subcommand(true);
    root.build();
    let mut commands = vec![&root];
    while let Some(command) = commands.pop() {
        commands.extend(command.get_subcommands().filter(|it| !it.is_hide_set()));
        let page = Man::new(command.clone()).section(section);
        let mut file = File::create(directory.join(page.get_filename()))?;
        page.render(&mut file)?;
        let name = command.get_display_name().unwrap_or(command.get_name());
        writeln!(file, ".SH EXAMPLES\n.nf")?;
        for line in examples(name) {
            writeln!(file, "{}", line.replace('\\', r"\e").replace('-', r"\-"))?;
        }
        write!(file, ".fi\n{}", include_str!("common.roff"))?;
    }
    Ok(())
}

/// For the page of that name.
fn examples(page: &str) -> impl Iterator<Item = &'static str> {
    let command = page.replace('-', " ");
    include_str!("examples.txt").lines().filter(move |line| match page {
        "bizurfs" => ["demo", "secret", "node --listen a", "mount /mnt/bz --peers", "status"]
            .iter()
            .any(|it| line.starts_with(&format!("bizurfs {it}"))),
        "mount.bizurfs" => !line.starts_with("bizurfs"),
        _ => line.starts_with(&command),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arguments::Arguments;

    #[test]
    fn every_page_has_examples_and_they_parse() {
        let share = tempfile::tempdir().unwrap();
        run(Arguments::command(), &Args { share: share.path().into() }).unwrap();
        for section in ["man/man1", "man/man8"] {
            for page in
                fs::read_dir(share.path().join(section)).unwrap().map(|it| it.unwrap().path())
            {
                let text = fs::read_to_string(&page).unwrap();
                assert!(text.contains(".SH EXAMPLES") && !text.contains(".nf\n.fi"), "{page:?}");
                assert!(["FILES", "ENVIRONMENT", "EXIT STATUS"].iter().all(|it| text.contains(it)));
            }
        }
        for line in include_str!("examples.txt").lines().filter(|it| it.starts_with("bizurfs")) {
            let words = line.split(" #").next().unwrap().split_whitespace().map(Into::into);
            assert!(crate::arguments::parse(words.collect()).is_ok(), "{line}");
        }
    }
}
