//! Makes a filesystem of what the directories of stopped nodes still hold.

use std::path::PathBuf;

use anyhow::Result;
use bizur::{Secret, Server};
use fsmeta::Filesystem;

use crate::local::LocalNode;
use crate::terminal::{ProgressLine, say};

/// Starts a node on the directories, and says what they may lack.
pub async fn start(data: &[PathBuf]) -> Result<LocalNode> {
    let secret = Secret::generate();
    let progress = ProgressLine::new();
    progress.announce("reading the directories");
    let (data, its_secret) = (data.to_vec(), secret.clone());
    // On another thread, so that Ctrl-C is heard meanwhile.
    let opening = tokio::task::spawn_blocking(move || Server::salvage(&data, its_secret));
    let (server, gaps) = opening.await??;
    drop(progress);
    if gaps.is_empty() {
        say("Nothing is missing that was acknowledged before these nodes stopped.")?;
    }
    gaps.iter().try_for_each(|gap| say(format!("Incomplete: {gap}.")))?;
    Ok(LocalNode::new(server, secret))
}

/// Gives a name to whatever has lost its own, in memory, and lists what is plainly missing.
pub async fn mend(filesystem: &Filesystem) -> Result<()> {
    let progress = ProgressLine::new();
    let show = |step: fsmeta::Progress| progress.show(step.phase, step.done, step.total);
    let report = fsmeta::mend_tree(filesystem.client(), &show).await?;
    drop(progress);
    report.problems.iter().try_for_each(|problem| say(&problem.description))?;
    if !report.problems.is_empty() {
        say("What has no name is in lost+found. Missing contents read as zeros, or give EIO.")?;
    }
    Ok(say(format!("Found: files {}, directories {}.", report.files, report.directories))?)
}
