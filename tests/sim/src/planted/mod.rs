//! Checks the checkers: plants bugs in a scratch copy of the source, and requires that each is caught.
//!
//! All bugs go into one build, each behind a test of an environment variable, so the shipped source
//! knows nothing of them.

mod bugs;
mod sharing_bugs;
mod snapshot_bugs;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};

use bugs::{BUGS, Bug};
use sharing_bugs::SHARING_BUGS;
use snapshot_bugs::SNAPSHOT_BUGS;

const SWITCH: &str = "BIZURFS_PLANTED";

/// Cargo tells builds apart by their path in the workspace. The copies lie one level deeper than
/// the originals, so both share one target directory and its dependencies, and neither is rebuilt.
const COPIES: &str = "copy";
/// The whole workspace, so that the dependencies get the same features as in the real build.
const FOLDERS: [&str; 6] = ["bench/fill", "bench/load", "bizur", "fsmeta", "mount", "tests"];

const SEEDS: Range<u64> = 0..10_000;

fn all_bugs() -> impl Iterator<Item = &'static Bug> {
    BUGS.iter().chain(SNAPSHOT_BUGS).chain(SHARING_BUGS)
}

pub fn catch_all(names: &[String], long: bool) -> bool {
    try_catch_all(names, long).inspect_err(|error| eprintln!("error: {error:#}")).unwrap_or(false)
}

fn try_catch_all(names: &[String], long: bool) -> Result<bool> {
    if let Some(name) = names.iter().find(|name| all_bugs().all(|bug| bug.name != *name)) {
        let known: Vec<_> = all_bugs().map(|bug| bug.name).collect();
        bail!("no bug is called {name:?}; choose from {}", known.join(", "));
    }
    let tests = build()?;
    let (mut caught, mut missed) = (0, 0);
    for bug in
        all_bugs().filter(|bug| names.is_empty() || names.iter().any(|name| name == bug.name))
    {
        match catch(&tests, bug, long) {
            Ok(()) => caught += 1,
            Err(error) => {
                println!("  MISSED: {error:#}");
                missed += 1;
            }
        }
    }
    println!("planted: {caught} passed, {missed} failed");
    Ok(missed == 0)
}

fn catch(tests: &Path, bug: &Bug, long: bool) -> Result<()> {
    println!("{}", bug.name);
    for test in bug.caught_by.iter().chain(bug.seldom_caught_by.iter().filter(|_| long)) {
        let run = |planted: &str, seeds: Range<u64>| {
            let mut command = Command::new(tests);
            command.args(["--exact", test]).env(SWITCH, planted);
            command.env("BIZURFS_SEEDS", format!("{seeds:?}")).output()
        };
        let complaint = complaint(&run(bug.name, SEEDS)?);
        let complaint = complaint.with_context(|| format!("{test} does not fail"))?;
        println!("  {test}: {complaint}");
        // It may lie beyond those that the tests run.
        if let Some(seed) = seed_in(&complaint) {
            let is_sound = run("", seed..seed + 1)?.status.success();
            ensure!(is_sound, "seed {seed} fails without the bug too: run scripts/sim {seed}");
        }
    }
    Ok(())
}

fn seed_in(complaint: &str) -> Option<u64> {
    complaint.strip_prefix("seed ")?.split_once(':')?.0.parse().ok()
}

/// The first line of the last panic of a test that failed.
fn complaint(output: &Output) -> Option<String> {
    let text = String::from_utf8_lossy(&output.stdout);
    let (_, panic) = text.rsplit_once("panicked at").filter(|_| !output.status.success())?;
    Some(panic.lines().nth(1)?.chars().take(120).collect())
}

/// Builds the simulator's tests on the edited copy, and returns their executable.
fn build() -> Result<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize()?;
    let target =
        env::var_os("CARGO_TARGET_DIR").map_or(root.join("target"), |path| root.join(path));
    let scratch = target.join("planted");
    for folder in FOLDERS {
        copy(&root, Path::new(folder), &scratch.join(COPIES))?;
    }
    for edit in all_bugs().flat_map(|bug| bug.edits) {
        ensure!(root.join(edit.file).is_file(), "{} is gone: update the planted bugs", edit.file);
    }
    write_if_changed(&scratch.join("Cargo.toml"), manifest(&root)?.as_bytes())?;
    fs::copy(root.join("Cargo.lock"), scratch.join("Cargo.lock"))?;

    let output = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
        .args([
            "test",
            "--no-run",
            "--workspace",
            "--test",
            "scenarios",
            "--message-format",
            "json-render-diagnostics",
        ])
        .current_dir(&scratch)
        .env("CARGO_TARGET_DIR", &target)
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "the copy with the planted bugs does not build");
    let messages =
        serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
    let executable =
        messages.flatten().find_map(|message| message["executable"].as_str().map(PathBuf::from));
    executable.context("cargo built no test")
}

fn manifest(root: &Path) -> Result<String> {
    let original = fs::read_to_string(root.join("Cargo.toml"))?;
    let edit = |line: &str| {
        let opening = if line.starts_with("members = ") { "\"" } else { "path = \"" };
        let moved = |line: String, folder| {
            line.replace(&format!("{opening}{folder}"), &format!("{opening}{COPIES}/{folder}"))
        };
        FOLDERS.into_iter().fold(format!("{line}\n"), moved)
    };
    Ok(original.lines().map(edit).collect())
}

/// Mirrors `path`, planting the bugs on the way.
fn copy(root: &Path, path: &Path, copies: &Path) -> Result<()> {
    let (original, mirror) = (root.join(path), copies.join(path));
    if original.is_file() {
        return write_if_changed(&mirror, &plant(path, fs::read(original)?)?);
    }
    fs::create_dir_all(&mirror)?;
    for entry in fs::read_dir(&mirror)? {
        let entry = entry?;
        if !original.join(entry.file_name()).exists() {
            fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()))?;
        }
    }
    for entry in fs::read_dir(original)? {
        let inner = path.join(entry?.file_name());
        // A copy of this very program would take its place in the target directory.
        if inner != Path::new("tests/sim/src/main.rs") {
            copy(root, &inner, copies)?;
        }
    }
    Ok(())
}

fn plant(path: &Path, mut source: Vec<u8>) -> Result<Vec<u8>> {
    for bug in all_bugs() {
        for edit in bug.edits.iter().filter(|edit| Path::new(edit.file) == path) {
            let text = String::from_utf8(source)?;
            let matches = text.matches(edit.find).count();
            ensure!(
                matches == 1,
                "{} has {matches} places for the bug {}, not one: update its edit of\n{}",
                edit.file,
                bug.name,
                edit.find
            );
            let switch =
                format!("std::env::var({SWITCH:?}).is_ok_and(|bug| bug == {:?})", bug.name);
            let planted = edit.replace.replace("PLANTED", &switch).replace("FOUND", edit.find);
            source = text.replace(edit.find, &planted).into_bytes();
        }
    }
    Ok(source)
}

/// Leaves the file's time alone if it can, so that cargo has nothing to do.
fn write_if_changed(path: &Path, contents: &[u8]) -> Result<()> {
    if fs::read(path).ok().as_deref() != Some(contents) {
        fs::write(path, contents).with_context(|| format!("writing {}", path.display()))?;
    }
    Ok(())
}
