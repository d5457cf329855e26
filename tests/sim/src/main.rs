//! Replays a seed, runs many, plants bugs, or prints the scaling model.

mod planted;

use std::ops::Range;
use std::process::ExitCode;
use std::time::Instant;

use bizurfs_sim::run::{Report, run};
use bizurfs_sim::scaling;
use clap::{Parser, Subcommand};

/// The deterministic simulator. Even seeds run the key-value store, odd seeds the filesystem.
#[derive(Parser)]
#[command(
    name = "scripts/sim",
    args_conflicts_with_subcommands = true,
    arg_required_else_help = true
)]
struct Arguments {
    /// Replay this seed and print its history
    seed: Option<u64>,
    /// Print every message too
    #[arg(long, requires = "seed")]
    messages: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run many seeds and name those that fail
    Seeds {
        count: u64,
        /// The first seed
        #[arg(long, default_value_t = 0)]
        from: u64,
        /// Run every Nth seed only
        #[arg(long, value_name = "N", default_value = "1")]
        step: std::num::NonZeroUsize,
    },
    /// Plant each known bug in a copy of the source, and require that it is caught
    Planted {
        /// Only the bugs with these names
        names: Vec<String>,
        /// Also search for the bugs that few seeds catch
        #[arg(long)]
        long: bool,
    },
    /// Print how the work spreads over 3 to 192 nodes
    Scaling,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let passed = match (arguments.command, arguments.seed) {
        (Some(Command::Seeds { count, from, step }), _) => {
            sweep(from..from.saturating_add(count), step.get())
        }
        (Some(Command::Planted { names, long }), _) => planted::catch_all(&names, long),
        (Some(Command::Scaling), _) => {
            print_scaling();
            true
        }
        (None, seed) => replay(seed.unwrap_or_default(), arguments.messages),
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn replay(seed: u64, messages: bool) -> bool {
    let Report { plan, result, fingerprint, history, .. } = run(seed, messages);
    println!("seed {seed}: {plan:#?}");
    for (at, line) in history {
        println!("{:10.6} {line}", at.as_secs_f64());
    }
    match &result {
        Ok(verdict) => println!("seed {seed} passed: {verdict:?}, fingerprint {fingerprint:016x}"),
        Err(failure) => println!("seed {seed} FAILED: {failure}"),
    }
    result.is_ok()
}

fn sweep(seeds: Range<u64>, step: usize) -> bool {
    // Each failure gets one line here; its replay tells the rest.
    std::panic::set_hook(Box::new(|_| {}));
    let started = Instant::now();
    let (mut passed, mut failed, mut answered, mut unknown, mut simulated) = (0, 0, 0, 0, 0.0);
    let mut snapshots = 0;
    for seed in seeds.step_by(step) {
        let report = run(seed, false);
        simulated += report.length.as_secs_f64();
        match report.result {
            Ok(verdict) => {
                passed += 1;
                answered += verdict.answered;
                unknown += verdict.unknown;
                snapshots += verdict.snapshots;
            }
            Err(failure) => {
                failed += 1;
                let words: Vec<&str> = failure.split_whitespace().take(30).collect();
                println!("seed {seed} FAILED: {}", words.join(" "));
            }
        }
    }
    let took = started.elapsed().as_secs_f64();
    println!(
        "{answered} calls answered, {unknown} unknown, {snapshots} snapshots checked; \
         {simulated:.0} s simulated in {took:.0} s"
    );
    println!("seeds: {passed} passed, {failed} failed");
    failed == 0
}

fn print_scaling() {
    println!(
        "| Nodes | CPU | Disk | Network | Of linear | CPU per call | Idle messages | Idle bytes |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for measured in scaling::SIZES.into_iter().map(scaling::measure) {
        let [cpu, disk, network] = measured.busiest_share.map(|share| 100.0 * share);
        println!(
            "| {} | {cpu:.2}% | {disk:.2}% | {network:.2}% | {:.0}% | {:.2} µs | {:.0}/s | {:.0} kB/s |",
            measured.nodes,
            100.0 * measured.linearity(),
            measured.busiest_cpu_per_call,
            measured.idle_messages_per_second,
            measured.idle_bytes_per_second / 1000.0,
        );
    }
}
