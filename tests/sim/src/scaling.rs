//! Spreads one fixed filesystem load over clusters of several sizes, and prices each node's work.

use std::time::Duration;

use bizur::ClientOptions;
use fsmeta::{Filesystem, Ino, NewInode, Options};

use crate::world::{Meter, Shape, Weather, World};

pub const SIZES: [usize; 4] = [3, 12, 48, 192];

const MOUNTS: usize = 8;
const PROGRAMS_PER_MOUNT: usize = 16;
const DIRECTORIES_PER_PROGRAM: usize = 32;
const FILES_PER_DIRECTORY: usize = 2;
const IDLE_TIME: Duration = Duration::from_secs(2);

/// The cost model, in microseconds of each resource.
fn price(work: Meter) -> [f64; 3] {
    let Meter { messages, message_bytes, syncs, records_written } = work;
    let [messages, bytes, syncs, records] =
        [messages, message_bytes, syncs, records_written].map(|count| count as f64);
    let cpu = 2.0 * messages + 0.002 * bytes + 5.0 * records + 20.0 * syncs;
    let disk = 100.0 * syncs + 1.0 * records;
    let network = 0.0008 * (bytes + 60.0 * messages);
    [cpu, disk, network]
}

/// What one size of cluster showed.
#[derive(Clone, Copy, Debug)]
pub struct Measurement {
    pub nodes: usize,
    /// The busiest node's share of all CPU, disk and network work.
    pub busiest_share: [f64; 3],
    /// The busiest node's microseconds of CPU for each call that the whole cluster answered.
    pub busiest_cpu_per_call: f64,
    /// Sent and received by the busiest node while the mounts do nothing.
    pub idle_messages_per_second: f64,
    pub idle_bytes_per_second: f64,
}

impl Measurement {
    /// How near the worst resource comes to an even spread, which is 1.
    pub fn linearity(&self) -> f64 {
        1.0 / (self.nodes as f64 * largest(self.busiest_share))
    }
}

fn largest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, f64::max)
}

/// Each node's work while `action` runs.
fn metered(world: &mut World, action: impl FnOnce(&mut World)) -> Vec<Meter> {
    world.take_meters();
    action(world);
    world.take_meters()
}

pub fn measure(nodes: usize) -> Measurement {
    let shape = Shape { founders: nodes, shards: 256, ..Shape::default() };
    let mut world = World::new(1, shape, Weather::default());
    world.await_health(&world.founders());
    let mut options = ClientOptions::default();
    options.keyspace = fsmeta::KEYSPACE;
    let mut mounts = Vec::new();
    for _ in 0..MOUNTS {
        let caller = world.start_client(&[0, 1, 2], options.clone());
        let mounted = world.call(&caller, |client| Filesystem::mount(client, Options::default()));
        mounts.push((caller, mounted.expect("a healthy cluster mounts")));
    }

    let mut calls = 0;
    let busy = metered(&mut world, |world| {
        let programs = (0..MOUNTS * PROGRAMS_PER_MOUNT).map(|number| {
            let (caller, filesystem) = &mounts[number % MOUNTS];
            caller.spawn(program(filesystem.clone(), number))
        });
        for program in programs.collect::<Vec<_>>() {
            calls += world.finish(&program).expect("a healthy cluster answers");
        }
    });
    world.run_for(IDLE_TIME);
    let idle = metered(&mut world, |world| world.run_for(IDLE_TIME));

    let costs = |resource: usize| busy.iter().map(move |&work| price(work)[resource]);
    let idle_rate = |count: fn(&Meter) -> u64| {
        largest(idle.iter().map(|work| count(work) as f64)) / IDLE_TIME.as_secs_f64()
    };
    Measurement {
        nodes,
        busiest_share: [0, 1, 2]
            .map(|resource| largest(costs(resource)) / costs(resource).sum::<f64>()),
        busiest_cpu_per_call: largest(costs(0)) / calls as f64,
        idle_messages_per_second: idle_rate(|work| work.messages),
        idle_bytes_per_second: idle_rate(|work| work.message_bytes),
    }
}

/// Builds a tree, each directory inside the last, and looks up each file. Returns its calls.
async fn program(filesystem: Filesystem, number: usize) -> fsmeta::Result<usize> {
    let new = NewInode { mode: 0o755, uid: 0, gid: 0 };
    let mut directory = Ino::ROOT;
    for _ in 0..DIRECTORIES_PER_PROGRAM {
        directory = filesystem.mkdir(directory, format!("d{number}").as_bytes(), new).await?.ino;
        for name in (0..FILES_PER_DIRECTORY).map(|file| format!("f{file}")) {
            let (_, handle) = filesystem.create(directory, name.as_bytes(), new).await?;
            filesystem.release(handle).await?;
            filesystem.lookup(directory, name.as_bytes()).await?;
        }
    }
    Ok(DIRECTORIES_PER_PROGRAM * (1 + 2 * FILES_PER_DIRECTORY))
}
