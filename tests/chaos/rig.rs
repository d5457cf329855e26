//! A cluster with three mounts and two key-value clients, and one episode of load on them.

use std::fmt::Display;
use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use bizur::{Client, ClientOptions};
use bizurfs_sim::check::kv::Workload;
use bizurfs_tests::{Cluster, Mount, keep_descriptors_private, wait_until};
use fastrand::Rng;
use tokio::runtime::Runtime;

use crate::callers::{CALLS_PER_BEAT, Callers, Standing};
use crate::descriptors::Owner;
use crate::evidence::Evidence;
use crate::ledger::Ledger;
use crate::names::Names;
use crate::programs::{found_with_release, release, upgrade};
use crate::snapshots::{Setting, Snapshots};

/// The name of the one mount that faults strike.
pub const EXPOSED: &str = "c";
/// Callers are dealt to these in turn.
pub const MOUNTS: [&str; 3] = ["a", "b", EXPOSED];
const CALLERS_PER_MOUNT: usize = 2;
const KEY_VALUE_CALLERS: usize = 4;
/// Four bystanders in each history make at least two bursts before a fault and two after it.
const LEAST_ANSWERED: usize = 4 * 4 * CALLS_PER_BEAT;
const SPARE_TIME: Duration = Duration::from_secs(600);

/// What the hosts run.
#[derive(Clone, Copy, PartialEq)]
pub enum Versions {
    Current,
    /// The release founds the cluster. It stays on one or two nodes, on the first mount, and
    /// perhaps on the exposed one.
    Mixed,
}

/// Fields are dropped in order, and the cluster must go last.
pub struct Rig {
    pub random: Rng,
    /// Whether faults last until their signs show. Earlier faults would leave the same signs.
    pub requires_signs: bool,
    seed: u64,
    versions: Versions,
    episodes: usize,
    calls: usize,
    began: Instant,
    ledger: Ledger,
    /// The release cannot bear any.
    snapshots: Option<Snapshots>,
    clients: [Client; 2],
    runtime: Runtime,
    mounts: [Mount; 3],
    pub cluster: Cluster,
}

/// What a fault may use.
pub struct Scene<'a> {
    pub cluster: &'a Cluster,
    pub bystander: &'a Mount,
    pub exposed: &'a Mount,
    pub callers: &'a Callers,
    pub random: Rng,
    requires_signs: bool,
}

impl Scene<'_> {
    #[track_caller]
    pub fn require_signs(&self, line: &str, status: &str) {
        self.require_status(status);
        self.require_line(line);
    }

    #[track_caller]
    pub fn require_status(&self, part: &str) {
        if self.requires_signs {
            self.cluster.wait_for_status(part);
        }
    }

    /// In the log of any node or mount.
    #[track_caller]
    pub fn require_line(&self, part: &str) {
        let is_logged = || {
            let logs = fs::read_dir(self.cluster.path("logs")).unwrap().map(Result::unwrap);
            let mut logs = logs.filter(|log| log.file_name() != "status.log");
            logs.any(|log| fs::read_to_string(log.path()).unwrap().contains(part))
        };
        wait_until(&format!("a log to say {part:?}"), || !self.requires_signs || is_logged());
    }

    /// Lets a fault last, or lets it strike at a random instant.
    pub fn linger(&mut self, most_ms: u64) {
        thread::sleep(Duration::from_micros(self.random.u64(..most_ms * 1000)));
    }
}

impl Drop for Scene<'_> {
    /// After a panic in mid-fault, a frozen mount would hold its callers until the time limit.
    fn drop(&mut self) {
        if thread::panicking() {
            self.exposed.process().resume();
        }
    }
}

impl Rig {
    pub fn start(seed: u64, length: Duration, versions: Versions) -> Self {
        // The first runtime opens a socket that all later ones use, so every table must have it.
        drop(tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap());
        // Each caller copies the table. A pipe of another test's command, caught in such a copy,
        // would stall that test in mid-fault until the end of this one's episode.
        keep_descriptors_private();
        let cluster = Cluster::builder(3).isolated().time_limit(length + SPARE_TIME);
        let mut random = Rng::with_seed(seed);
        let cluster = match versions {
            Versions::Current => cluster.start(),
            Versions::Mixed => mix(cluster.prepare(), &mut random),
        };
        let mounts = MOUNTS.map(|name| cluster.mount(name));
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.unwrap();
        // One client reads under leases, and the other does not.
        let clients = [1 << 20, 0].map(|cache_bytes| {
            let mut options = ClientOptions::default();
            options.cache_bytes = cache_bytes;
            runtime.block_on(cluster.connect_with(options))
        });
        let ledger = Ledger::create([&mounts[0], &mounts[1]], random.fork());
        let snapshots = (versions == Versions::Current)
            .then(|| Snapshots::new([&mounts[0], &mounts[1]], random.fork()));
        let began = Instant::now();
        Self {
            random,
            requires_signs: false,
            seed,
            versions,
            episodes: 0,
            calls: 0,
            began,
            ledger,
            snapshots,
            clients,
            runtime,
            mounts,
            cluster,
        }
    }

    /// Runs `fault` under load. It must restart what it stops; the network is healed for it.
    pub fn episode(&mut self, name: &str, fault: impl FnOnce(&mut Scene)) {
        self.episodes += 1;
        let Self { cluster, mounts, clients, runtime, ledger, snapshots, random, .. } = self;
        let (runtime, label) = (&*runtime, format!("episode-{}", self.episodes));
        println!("{:4} s: {label}: {name}", self.began.elapsed().as_secs());
        let names = Names::create(&mounts[0], &label);
        let keys = Workload::new(&label, &[(); 3].map(|()| random.u16(..)), 3);
        let folder = format!("chaos-{}-{label}", self.seed);
        let evidence =
            Evidence::new(&folder, cluster.path("logs"), names.history(), keys.history());
        let callers = Callers::new();
        let setting = Setting {
            cluster,
            mounts: [&mounts[0], &mounts[1]],
            callers: &callers,
            names: &names,
            keys: &keys,
            client: &clients[0],
            runtime,
        };

        thread::scope(|scope| {
            let _running = callers.running();
            for caller in 0..MOUNTS.len() * CALLERS_PER_MOUNT {
                let at = caller % MOUNTS.len();
                let standing =
                    if MOUNTS[at] == EXPOSED { Standing::Exposed } else { Standing::Bystander };
                let (names, mount, random) = (&names, &mounts[at], random.fork());
                // The release confuses the locks of open files that follow each other closely.
                let is_release = self.versions == Versions::Mixed && at == 0;
                let is_first_on_mount = caller < MOUNTS.len();
                let owner =
                    if is_first_on_mount || is_release { Owner::Process } else { Owner::OpenFile };
                callers.start(scope, standing, move || {
                    let mut session =
                        names.session(caller as u32, mount, is_first_on_mount, random);
                    move || match standing {
                        Standing::Exposed => session.step(),
                        _ => session.step_with_descriptors(owner),
                    }
                });
            }
            for (caller, client) in clients.iter().cycle().take(KEY_VALUE_CALLERS).enumerate() {
                let mut session = keys.session(caller as u32, random.u64(..));
                callers.start(scope, Standing::Bystander, move || {
                    move || runtime.block_on(session.step(client)).map_err(|e| format!("kv: {e}"))
                });
            }
            let ledger = &mut *ledger;
            callers.start(scope, Standing::Bystander, move || move || ledger.step());
            if let Some(snapshots) = snapshots {
                let setting = &setting;
                callers.start(scope, Standing::Unhurried, move || move || snapshots.step(setting));
            }

            callers.advance();
            let (bystander, exposed) = (&mounts[0], &mounts[2]);
            let (callers, random, requires_signs) = (&callers, random.fork(), self.requires_signs);
            fault(&mut Scene { cluster, bystander, exposed, callers, random, requires_signs });
            cluster.network().heal();
            cluster.wait_healthy();
            callers.advance();
        });

        callers.require_no_error();
        for (caller, mount) in mounts.iter().enumerate() {
            or_fail(names.session(caller as u32, mount, true, random.fork()).read_all());
        }
        or_fail(runtime.block_on(keys.read_all(KEY_VALUE_CALLERS as u32, &clients[0])));
        or_fail(ledger.verify_all(&mounts[2]));
        self.calls += evidence.check(LEAST_ANSWERED);
    }

    pub fn finish(mut self) {
        self.cluster.fsck();
        if let Some(snapshots) = self.snapshots.take() {
            let keys = (&self.clients[1], &self.runtime);
            let checked = or_fail(snapshots.finish(&self.cluster, &self.mounts[2], keys));
            println!("{checked} snapshots checked");
        }
        let Self { episodes, calls, .. } = self;
        println!("{episodes} episodes in {:.0?}, {calls} calls checked", self.began.elapsed());
    }
}

fn mix(cluster: Cluster, random: &mut Rng) -> Cluster {
    found_with_release(&cluster);
    let (new_nodes, old_mounts) = (random.usize(1..=2), random.usize(1..=2));
    println!("new nodes: {new_nodes}; old mounts: {old_mounts}");
    (0..new_nodes).for_each(|index| upgrade(&cluster, index));
    [MOUNTS[0], EXPOSED][..old_mounts].iter().for_each(|name| cluster.install(name, &release()));
    cluster
}

/// Like `unwrap`, but these errors read better displayed than debugged.
#[track_caller]
fn or_fail<T>(outcome: Result<T, impl Display>) -> T {
    match outcome {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}
