//! The `-o` list, as `mount` and fstab write it.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use fuser::{MountOption, SessionACL};

const TYPE: &str = "bizurfs";
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// Each has a buffer for the largest request.
const MOST_THREADS: usize = 64;

type Switch = fn(&mut MountOptions);

/// The options that take no value.
const SWITCHES: &[(&str, Switch)] = &[
    ("ro", |options| options.read_only = true),
    ("rw", |options| options.read_only = false),
    ("suid", |options| options.set_id = Some(true)),
    ("nosuid", |options| options.set_id = Some(false)),
    ("dev", |options| options.devices = Some(true)),
    ("nodev", |options| options.devices = Some(false)),
    // `mount` does not pass the two above on to a helper.
    ("allow_suid", |options| options.set_id = Some(true)),
    ("allow_dev", |options| options.devices = Some(true)),
    ("remount", |options| options.remount = true),
    ("exec", |options| options.no_exec = false),
    ("noexec", |options| options.no_exec = true),
    ("sync", |options| options.sync = true),
    ("async", |options| options.sync = false),
    ("allow_other", |options| options.access = SessionACL::All),
    ("allow_root", |options| options.access = SessionACL::RootAndOwner),
    ("auto_unmount", |options| options.auto_unmount = true),
    ("poll", |options| options.no_poll = false),
    ("nopoll", |options| options.no_poll = true),
];

/// Options that ask for what we always do, that concern access times, which we never update, or
/// that only `mount` and the boot process read.
const WITHOUT_EFFECT: &str = "defaults default_permissions dirsync \
    atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime \
    lazytime nolazytime iversion noiversion nomand silent loud \
    _netdev auto noauto nofail user users nouser owner group";

const WITH_VALUE: [&str; 11] = [
    "append",
    "cache",
    "entry_timeout",
    "attr_timeout",
    "fsname",
    "subtype",
    "threads",
    "env_file",
    "wait",
    "volume",
    "subdir",
];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct MountOptions {
    read_only: bool,
    set_id: Option<bool>,
    devices: Option<bool>,
    remount: bool,
    no_exec: bool,
    sync: bool,
    auto_unmount: bool,
    no_poll: bool,
    access: SessionACL,
    source: Option<String>,
    cache: CacheMode,
    buffers_appends: bool,
    timeouts: Timeouts,
    threads: Option<usize>,
    env_file: Option<PathBuf>,
    wait: Duration,
    volume: Option<String>,
    subdirectory: Option<String>,
}

/// What is kept under leases.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum CacheMode {
    None,
    /// Everything in the mount, and attributes in the kernel.
    Lease,
    /// Names in the kernel too.
    #[default]
    Names,
}

/// All that can change while it is mounted. `None` keeps a flag as it is.
pub struct Remount {
    pub read_only: bool,
    pub no_exec: bool,
    pub sync: bool,
    pub set_id: Option<bool>,
    pub devices: Option<bool>,
}

/// How stale the user allows the kernel's caches to be.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Timeouts {
    pub entry: Duration,
    pub attributes: Duration,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum OptionError {
    #[error("unknown mount option {0:?}; `bizurfs mount --help` lists them")]
    Unknown(String),
    #[error("unknown mount option {0:?}; did you mean {1:?}?")]
    Misspelt(String, &'static str),
    #[error("bad mount option {0:?}: {1}")]
    BadValue(String, &'static str),
}

impl FromStr for MountOptions {
    type Err = OptionError;

    fn from_str(list: &str) -> Result<MountOptions, OptionError> {
        MountOptions::parse(list, Err)
    }
}

impl MountOptions {
    /// Of two options that disagree, the later one wins. `unknown` may excuse one that we lack.
    pub fn parse(
        list: &str,
        unknown: impl Fn(OptionError) -> Result<(), OptionError>,
    ) -> Result<MountOptions, OptionError> {
        let mut options = MountOptions::default();
        for item in list.split(',').map(str::trim).filter(|item| !item.is_empty()) {
            match options.apply(item) {
                Err(error @ OptionError::BadValue(..)) => return Err(error),
                applied => applied.or_else(&unknown)?,
            }
        }
        Ok(options)
    }

    pub fn remount(&self) -> Option<Remount> {
        let Self { read_only, no_exec, sync, set_id, devices, .. } = *self;
        self.remount.then_some(Remount { read_only, no_exec, sync, set_id, devices })
    }

    /// How long a new mount keeps trying to reach the cluster.
    pub fn wait(&self) -> Duration {
        self.wait
    }

    pub fn volume(&self) -> Option<&str> {
        self.volume.as_deref()
    }

    /// The directory to mount, from the volume's root.
    pub fn subdirectory(&self) -> Option<&str> {
        self.subdirectory.as_deref()
    }

    pub fn uses_leases(&self) -> bool {
        self.cache != CacheMode::None
    }

    /// Timeouts that the user has chosen take the place of loans.
    pub(super) fn lends_names(&self) -> bool {
        self.cache == CacheMode::Names && self.timeouts == Timeouts::default()
    }

    pub(super) fn polls(&self) -> bool {
        !self.no_poll
    }

    pub(super) fn buffers_appends(&self) -> bool {
        self.buffers_appends
    }

    /// The file that holds the variables for object stores.
    pub fn env_file(&self) -> Option<&Path> {
        self.env_file.as_deref()
    }

    pub(super) fn timeouts(&self) -> Timeouts {
        self.timeouts
    }

    pub(super) fn kernel_config(&self, source: &str) -> fuser::Config {
        let mut config = fuser::Config::default();
        config.n_threads = Some(self.threads.unwrap_or_else(default_threads));
        config.mount_options = vec![
            MountOption::FSName(self.source.as_deref().unwrap_or(source).to_owned()),
            // `MountOption::Subtype` reaches the kernel only by way of fusermount3.
            MountOption::CUSTOM(format!("subtype={TYPE}")),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        let chosen = [
            (self.read_only, MountOption::RO),
            (self.set_id == Some(true), MountOption::Suid),
            (self.devices == Some(true), MountOption::Dev),
            (self.no_exec, MountOption::NoExec),
            (self.sync, MountOption::Sync),
            (self.auto_unmount, MountOption::AutoUnmount),
        ];
        config.mount_options.extend(chosen.into_iter().filter_map(|(on, flag)| on.then_some(flag)));
        config.acl = match self.access {
            // The helper that unmounts after a crash runs as root, and must be let in.
            SessionACL::Owner if self.auto_unmount => SessionACL::RootAndOwner,
            access => access,
        };
        config
    }

    fn apply(&mut self, item: &str) -> Result<(), OptionError> {
        if let Some((_, switch)) = SWITCHES.iter().find(|(name, _)| *name == item) {
            switch(self);
            return Ok(());
        }
        // The last two are the kernel's own, which a remount repeats.
        let prefixes = ["x-", "X-", "comment=", "user=", "user_id=", "group_id="];
        let is_for_others = prefixes.iter().any(|prefix| item.starts_with(prefix));
        if is_for_others || WITHOUT_EFFECT.split(' ').any(|name| name == item) {
            return Ok(());
        }

        let bad = |expected| OptionError::BadValue(item.to_owned(), expected);
        let timeout =
            |value| seconds(value).ok_or_else(|| bad("give 0 to 86400 seconds, as in =1.5"));
        match item.split_once('=').unwrap_or((item, "")) {
            ("append", "sync") => self.buffers_appends = false,
            ("append", "buffered") => self.buffers_appends = true,
            ("append", _) => return Err(bad("use append=sync or append=buffered")),
            ("cache", "lease") => self.cache = CacheMode::Lease,
            ("cache", "names") => self.cache = CacheMode::Names,
            ("cache", "none") => self.cache = CacheMode::None,
            ("cache", _) => return Err(bad("use cache=lease, cache=names or cache=none")),
            ("entry_timeout", value) => self.timeouts.entry = timeout(value)?,
            ("attr_timeout", value) => self.timeouts.attributes = timeout(value)?,
            ("wait", "forever") => self.wait = Duration::MAX,
            ("wait", value) => {
                self.wait = seconds(value).ok_or_else(|| bad("give seconds, or wait=forever"))?
            }
            ("fsname", "") => return Err(bad("give a name, as in fsname=projects")),
            ("fsname", name) => self.source = Some(name.to_owned()),
            ("threads", value) => {
                let count = value.parse().ok().filter(|count| (1..=MOST_THREADS).contains(count));
                self.threads = Some(count.ok_or_else(|| bad("give 1 to 64, as in threads=4"))?);
            }
            ("volume", value) => match unquoted(value) {
                "" => return Err(bad("give a name, as in volume=projects")),
                name => self.volume = Some(name.into()),
            },
            ("subdir", value) => match unquoted(value) {
                "" => return Err(bad("give a path from the root, as in subdir=/home")),
                path => self.subdirectory = Some(path.into()),
            },
            ("env_file", value) => match unquoted(value) {
                "" => return Err(bad("give a path, as in env_file=/etc/bizurfs/keys")),
                path => self.env_file = Some(path.into()),
            },
            ("subtype", TYPE) => {}
            ("subtype", _) => return Err(bad("the subtype is always bizurfs")),
            (name, _) if known_names().any(|known| known == name) => {
                return Err(bad("this option takes no value"));
            }
            // So that `uid=1000` is not taken for a misspelt `suid`.
            (name, _) if item.contains('=') => return Err(unknown(name, WITH_VALUE.into_iter())),
            (name, _) => return Err(unknown(name, known_names())),
        }
        Ok(())
    }
}

/// FUSE threads never wait, so they need only be enough to answer cache hits. Each request also
/// occupies its caller's core, and the kernel wakes the thread that has been idle longest.
fn default_threads() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4))
}

fn unquoted(value: &str) -> &str {
    value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value)
}

fn seconds(text: &str) -> Option<Duration> {
    Duration::try_from_secs_f64(text.parse().ok()?).ok().filter(|time| *time <= LONGEST_TIMEOUT)
}

fn known_names() -> impl Iterator<Item = &'static str> {
    SWITCHES.iter().map(|(name, _)| *name).chain(WITH_VALUE).chain(WITHOUT_EFFECT.split(' '))
}

fn unknown(name: &str, candidates: impl Iterator<Item = &'static str>) -> OptionError {
    let lowercase = name.to_lowercase();
    let nearest = candidates
        .map(|known| (strsim::osa_distance(&lowercase, known), known))
        .filter(|(distance, known)| *distance <= known.len() / 3)
        .min();
    match nearest {
        Some((_, known)) => OptionError::Misspelt(name.to_owned(), known),
        None => OptionError::Unknown(name.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn parse(list: &str) -> Result<MountOptions, OptionError> {
        list.parse()
    }

    #[test]
    fn the_default_is_never_stale() {
        let options = parse("").unwrap();
        assert!(options.uses_leases() && options.lends_names());
        assert_eq!(options.timeouts().entry + options.timeouts().attributes, Duration::ZERO);
    }

    #[test]
    fn an_fstab_line_reaches_the_kernel() {
        let line = "defaults,rw,_netdev,nofail,x-systemd.automount, allow_other,ro,suid,noatime,";
        let config = parse(line).unwrap().kernel_config("a,b,c");
        assert_eq!(config.acl, SessionACL::All);
        assert_eq!(config.mount_options[0], MountOption::FSName("a,b,c".into()));
        assert_eq!(config.mount_options[4..], [MountOption::RO, MountOption::Suid]);
    }

    #[test]
    fn caching_can_be_chosen() {
        let options = parse("cache=lease,nopoll").unwrap();
        assert!(options.uses_leases() && !options.lends_names() && !options.polls());
        let options = parse("cache=none,entry_timeout=1.5,attr_timeout=2").unwrap();
        assert!(!options.uses_leases());
        assert_eq!(options.timeouts().entry, Duration::from_millis(1500));
        assert_eq!(options.timeouts().attributes, Duration::from_secs(2));
    }

    #[test]
    fn threads_and_a_file_of_variables_can_be_chosen() {
        let options = parse(r#"threads=3,env_file="/my keys""#).unwrap();
        assert_eq!(options.kernel_config("local").n_threads, Some(3));
        assert_eq!(options.env_file(), Some(Path::new("/my keys")));
    }

    #[test]
    fn a_mistake_is_named() {
        for (list, message) in [
            ("ro,alow_other", r#"option "alow_other"; did you mean "allow_other"?"#),
            ("attr-timeout=1", r#"option "attr-timeout"; did you mean "attr_timeout"?"#),
            ("RO", r#"option "RO"; did you mean "ro"?"#),
            ("uid=1000", r#"option "uid"; `bizurfs mount --help` lists them"#),
            ("a\nb", r#"option "a\nb"; `bizurfs mount --help` lists them"#),
            ("cache=off", r#""cache=off": use cache=lease, cache=names or cache=none"#),
            ("append", r#""append": use append=sync or append=buffered"#),
            ("threads=0", r#""threads=0": give 1 to 64, as in threads=4"#),
            ("threads=65", r#""threads=65": give 1 to 64, as in threads=4"#),
            ("env_file=", "give a path, as in env_file=/etc/bizurfs/keys"),
            ("ro=1", r#""ro=1": this option takes no value"#),
        ] {
            let error = parse(list).unwrap_err().to_string();
            assert!(error.ends_with(message), "{error}");
        }
        for value in ["", "-1", "NaN", "inf", "1e30", "86401", "1s"] {
            let outcome = parse(&format!("entry_timeout={value}"));
            assert!(matches!(outcome, Err(OptionError::BadValue(..))), "{value}");
        }
    }

    fn switch_name() -> impl Strategy<Value = &'static str> {
        select(SWITCHES).prop_map(|(name, _)| name)
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_text_parses_or_gets_one_line(list in "((cache|attr_timeout|fsname)=)?(?s:.{0,40})") {
            if let Err(error) = parse(&list) {
                prop_assert!(!error.to_string().contains(char::is_control));
            }
        }

        #[test]
        fn the_last_of_ro_and_rw_wins(names in prop::collection::vec(switch_name(), 0..20)) {
            let config = parse(&names.join(" ,")).unwrap().kernel_config("local");
            let last = names.iter().rfind(|name| ["ro", "rw"].contains(name));
            prop_assert_eq!(config.mount_options.contains(&MountOption::RO), last == Some(&"ro"));
        }

        #[test]
        fn a_stray_letter_is_refused(name in switch_name(), stray in "[qzQ0-9]") {
            let typed = format!("{name}{stray}");
            let error = parse(&format!("ro,{typed},dev")).unwrap_err();
            prop_assert!(error.to_string().contains(&typed));
        }
    }
}
