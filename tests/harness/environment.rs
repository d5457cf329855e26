//! What the machine offers to tests, and what happens when it does not.

use std::env;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use nix::sched::{CloneFlags, unshare};

use crate::outcome::run;

/// Ends the test with a loud [`skip`] unless this process may mount FUSE filesystems.
#[macro_export]
macro_rules! require_mounts {
    () => {
        if !$crate::can_mount() {
            return $crate::skip("needs root and /dev/fuse");
        }
    };
}

/// Whether this process may open `/dev/fuse` and create namespaces.
pub fn can_mount() -> bool {
    let may_unshare = std::thread::spawn(|| unshare(CloneFlags::CLONE_NEWNS).is_ok());
    File::open("/dev/fuse").is_ok() && may_unshare.join().unwrap()
}

/// Says that the current test is skipped. With `CI=true` it fails the test instead.
pub fn skip(reason: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    assert!(!is_set("CI", "true"), "CI may skip nothing: {reason}");
    // The test runner would swallow `eprintln!`.
    let _ = writeln!(io::stderr(), "SKIPPED {test}: {reason}");
}

/// Whether tests should run their long form (`BIZURFS_FULL_SIZE=1`).
pub fn full_size() -> bool {
    is_set("BIZURFS_FULL_SIZE", "1")
}

/// Whether all these programs are on `PATH`. If not, the test counts as skipped.
pub fn installed(programs: &[&str]) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let is_found = |name: &str| env::split_paths(&path).any(|at| at.join(name).is_file());
    let missing = programs.iter().find(|name| !is_found(name));
    missing.inspect(|name| skip(&format!("{name} is not installed"))).is_none()
}

/// Gives this thread, and those that it starts, a table of descriptors of their own.
///
/// A child of another thread would otherwise inherit its files and close them, and a close commits
/// writes, reports errors and decides when a lock ends. The table starts as a copy of the old one.
pub fn keep_descriptors_private() {
    unshare(CloneFlags::CLONE_FILES).unwrap();
}

/// The program under test: `BIZURFS_BINARY`, or else a fresh build.
pub fn binary() -> &'static Path {
    static BINARY: OnceLock<PathBuf> = OnceLock::new();
    BINARY.get_or_init(|| env::var_os("BIZURFS_BINARY").map_or_else(build, PathBuf::from))
}

/// Cargo does not build another package's binary for a test, and a stale one would mislead.
fn build() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--workspace", "--bin", "bizurfs"]);
    cargo.args(["--message-format", "json-render-diagnostics"]);
    // Build scripts watch these variables, which describe the running test's package.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    run(cargo.current_dir(env!("CARGO_MANIFEST_DIR")))
        .success()
        .lines()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .expect("cargo names the binary that it built")
}

fn is_set(variable: &str, value: &str) -> bool {
    env::var_os(variable).is_some_and(|actual| actual == value)
}
