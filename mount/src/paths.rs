//! Where things are kept unless the user says otherwise.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::unistd::geteuid;

/// An environment variable. An empty one counts as unset.
pub fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

pub fn secret_file() -> Result<PathBuf> {
    match variable("BIZURFS_SECRET_FILE") {
        Some(path) => Ok(path.into()),
        None => Ok(base("/etc", "XDG_CONFIG_HOME", ".config")?.join("bizurfs/secret")),
    }
}

/// The data of a mount without peers.
pub fn local_data() -> Result<PathBuf> {
    Ok(base("/var/lib", "XDG_DATA_HOME", ".local/share")?.join("bizurfs/local"))
}

/// An absolute path with the symbolic links resolved in as much of it as exists.
pub fn resolve_existing_part(path: &Path) -> PathBuf {
    let resolve = |known: &Path| {
        let mut resolved = known.canonicalize().ok()?;
        resolved.extend(path.strip_prefix(known).ok()?);
        Some(resolved)
    };
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.to_owned())
}

fn base(for_root: &str, xdg_variable: &str, under_home: &str) -> Result<PathBuf> {
    if geteuid().is_root() {
        return Ok(for_root.into());
    }
    variable(xdg_variable)
        .map(PathBuf::from)
        .filter(|path| path.is_absolute())
        .or_else(|| Some(env::home_dir()?.join(under_home)))
        .with_context(|| format!("this user has no home directory\nSet HOME or {xdg_variable}."))
}
