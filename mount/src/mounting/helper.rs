//! `mount.bizurfs`, which `mount -t bizurfs` and fstab lines run.

use std::ffi::OsString;
use std::path::Path;

use clap::Parser;
use clap::error::ErrorKind;

const NAME: &str = "mount.bizurfs";
/// The kernel lists our mounts as `fuse.bizurfs`, so a remount looks for this.
const OTHER_NAME: &str = "mount.fuse.bizurfs";

/// The source of a filesystem that has no peers.
pub const LOCAL_SOURCE: &str = "local";

/// Mount options that stand for options of `bizurfs mount`.
const COMMAND_OPTIONS: [&str; 4] = ["secret_file", "timeout", "metrics", "data"];

/// Mount bizurfs in the background, for mount(8) and fstab
#[derive(Parser)]
#[command(name = NAME, version)]
pub struct HelperArguments {
    /// The cluster's nodes as HOST[:PORT],..., or `local` together with the option data=DIR
    source: String,
    /// The mount point
    directory: OsString,
    /// The options of `bizurfs mount -o`, and secret_file=FILE, timeout=SECONDS,
    /// metrics=HOST:PORT and data=DIR
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Pass over unknown options, with a warning
    #[arg(short, action = clap::ArgAction::Count)]
    sloppy: u8,
    /// No effect; nor has -v
    #[arg(short = 'n', short_alias = 'v', action = clap::ArgAction::Count)]
    _ignored: u8,
    /// No effect
    #[arg(short = 't', value_name = "TYPE")]
    _type: Option<String>,
}

/// The `bizurfs` command line that does what was asked for, be that by `mount(8)` or by a user.
pub fn normalize(mut words: Vec<OsString>) -> Result<Vec<OsString>, clap::Error> {
    let program = words.first().and_then(|word| Path::new(word).file_name());
    if program.is_some_and(|name| name == NAME || name == OTHER_NAME) {
        return translate(words);
    }
    // Without that second name, `mount.fuse` runs `bizurfs SOURCE DIR -o LIST`. It always settles
    // `dev` and `suid`, and allows them unasked.
    if let [_, source, _, flag, list] = &mut words[..]
        && flag == "-o"
        && source != "mount"
        && let Some(options) = list.to_str().map(|list| Vec::from_iter(split(list)))
        && ["dev", "suid"]
            .iter()
            .all(|name| options.iter().any(|it| it.trim_start_matches("no") == *name))
    {
        let asked_for = options.into_iter().filter(|it| !["dev", "suid"].contains(it));
        *list = Vec::from_iter(asked_for).join(",").into();
        return translate(words);
    }
    Ok(words)
}

fn translate(words: Vec<OsString>) -> Result<Vec<OsString>, clap::Error> {
    let helper = HelperArguments::try_parse_from(words)?;
    let mut command = Vec::from(["bizurfs", "mount", "--background"].map(String::from));
    if helper.fake {
        command.push("--check".into());
    }
    if helper.sloppy > 0 {
        command.push("--sloppy".into());
    }
    for option in helper.options.iter().flat_map(|list| split(list)) {
        command.push(match option.split_once('=') {
            Some((name, value)) if COMMAND_OPTIONS.contains(&name) => {
                format!("--{}={}", name.replace('_', "-"), value.trim_matches('"'))
            }
            _ => format!("--options={option}"),
        });
    }
    // The source of a remount may be any `fsname`.
    let is_remount = command.iter().any(|word| word == "--options=remount");
    if !is_remount && helper.source != LOCAL_SOURCE {
        command.push(format!("--peers={}", helper.source));
    } else if !is_remount && !command.iter().any(|word| word.starts_with("--data=")) {
        let complaint = "the source `local` needs the mount option data=DIR";
        return Err(clap::Error::raw(ErrorKind::MissingRequiredArgument, complaint));
    }
    command.push("--".into());
    Ok(command.into_iter().map(OsString::from).chain([helper.directory]).collect())
}

/// Splits at commas, except between double quotes, as `mount(8)` does.
fn split(list: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    list.split(move |character| {
        quoted ^= character == '"';
        character == ',' && !quoted
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translated(line: &str) -> Result<String, clap::Error> {
        let words = normalize(line.split(' ').map(OsString::from).collect())?;
        Ok(words.join(" ".as_ref()).into_string().unwrap())
    }

    #[test]
    fn an_fstab_line_becomes_a_mount_command() {
        let line = r#"mount.bizurfs a,b,c /mnt/bz -n -s -o rw,secret_file="/etc/x,y",_netdev"#;
        assert_eq!(
            translated(line).unwrap(),
            "bizurfs mount --background --sloppy --options=rw --secret-file=/etc/x,y --options=_netdev \
             --peers=a,b,c -- /mnt/bz"
        );
    }

    #[test]
    fn the_generic_fuse_helper_is_understood_but_grants_nothing() {
        assert_eq!(
            translated("bizurfs a,b /mnt/bz -o rw,dev,suid").unwrap(),
            "bizurfs mount --background --options=rw --peers=a,b -- /mnt/bz"
        );
        for typed in ["bizurfs mount /mnt/bz -o dev,suid", "bizurfs mout /mnt/bz -o ro"] {
            assert_eq!(translated(typed).unwrap(), typed);
        }
    }

    #[test]
    fn a_local_filesystem_must_name_its_data() {
        assert!(translated("mount.bizurfs local /mnt/bz -o rw").is_err());
        assert_eq!(
            translated("mount.bizurfs local /mnt/bz -o data=/srv/bz").unwrap(),
            "bizurfs mount --background --data=/srv/bz -- /mnt/bz"
        );
    }
}
