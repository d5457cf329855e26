//! One seed's run: a load, a storm of faults, a calm with one node still out, and a full recovery.

mod faults;
mod members;
mod plan;
mod storm;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fastrand::Rng;

use faults::Remedy;
use members::Members;
pub use plan::Plan;

use crate::check::Verdict;
use crate::load::{Crew, Files, LEAST_ANSWERED, Load, Records, Tenancy, start_keeper};
use crate::world::{Caller, World};

/// How a run went.
pub struct Report {
    pub plan: Plan,
    pub result: Result<Verdict, String>,
    /// Equal for two runs only if they sent the same messages at the same times.
    pub fingerprint: u64,
    /// Faults and calls, by time.
    pub history: Vec<(Duration, String)>,
    pub length: Duration,
}

/// Runs one seed. With `log_messages`, the history shows every message too.
pub fn run(seed: u64, log_messages: bool) -> Report {
    let mut run = Run::new(seed);
    run.world.log.messages = log_messages;
    let result = catch_unwind(AssertUnwindSafe(|| run.perform())).map_err(|panic| {
        let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
        text.or_else(|| panic.downcast_ref().cloned()).unwrap_or_default()
    });
    let mut history = std::mem::take(&mut run.world.log.lines);
    history.extend(run.load.lines());
    history.extend(run.load.snapshot_lines());
    history.sort_by_key(|(at, _)| *at);
    let (fingerprint, length) = (run.world.fingerprint(), run.world.now());
    Report { plan: run.plan, result, fingerprint, history, length }
}

struct Run {
    plan: Plan,
    rng: Rng,
    world: World,
    members: Members,
    load: Box<dyn Load>,
    tenancy: Option<Tenancy>,
    crew: Crew,
    /// The living clients of the load.
    callers: Vec<Caller>,
    deaths: usize,
    remedies: Vec<(Duration, Remedy)>,
}

impl Run {
    fn new(seed: u64) -> Run {
        let mut rng = Rng::with_seed(seed);
        let plan = Plan::draw(seed, &mut rng);
        let world = World::new(rng.u64(..), plan.shape, plan.weather.clone());
        let load: Box<dyn Load> = match plan.filesystem {
            true => Box::new(Files::draw(&mut rng, plan.clients, plan.patient, plan.snapshots)),
            false => Box::new(Records::draw(&mut rng, plan.snapshots)),
        };
        Run {
            crew: Crew::new(rng.fork(), plan.think, plan.patient),
            members: Members::new(world.founders()),
            callers: Vec::new(),
            deaths: 0,
            tenancy: None,
            remedies: Vec::new(),
            plan,
            rng,
            world,
            load,
        }
    }

    fn perform(&mut self) -> Verdict {
        if !self.plan.rough_founding {
            self.world.await_health(&self.members.staying());
            self.members.whole = true;
        }
        if self.plan.is_shared {
            let nodes = self.members.present();
            self.tenancy = Some(Tenancy::start(&mut self.world, &mut self.crew, &nodes));
        }
        (0..self.plan.clients).for_each(|_| self.start_client());
        if self.plan.snapshots.is_some() {
            start_keeper(&mut self.world, &self.members.present());
        }
        self.storm();
        self.end_storm();

        self.world.note("waiting for the cluster to settle");
        self.world.eventually(|_| match self.members.changes_decided() {
            true => Ok(()),
            false => Err("a change of members is still refused".into()),
        });
        let nodes = self.members.staying();
        self.world.await_health(&nodes);
        self.crew.await_progress(&mut self.world);
        self.members.retire(&mut self.world);
        self.crew.await_progress(&mut self.world);
        // A storm may have let hardly a call through, and so short a history shows nothing.
        for _ in self.load.lines().len()..2 * LEAST_ANSWERED {
            self.crew.await_progress(&mut self.world);
        }
        self.world.await_lasting_leaders();
        self.crew.stop(&mut self.world);

        let grant = self.tenancy.take().map(|tenancy| tenancy.audit(&mut self.world, &nodes));
        let options = self.plan.plain_options();
        let auditor = self.world.start_client_under(grant, &nodes, options);
        let verdict = self.load.audit(&mut self.world, &auditor, &nodes);
        self.callers.iter().for_each(|caller| self.world.kill(caller));
        self.world.await_equal_replicas(&nodes);
        verdict
    }

    fn start_client(&mut self) {
        let options = self.plan.client_options(&mut self.rng);
        // The first may have to take snapshots.
        let is_guest = !self.callers.is_empty() && self.rng.bool();
        let grant = self.tenancy.as_ref().map(|tenancy| tenancy.grant(is_guest));
        let caller = self.world.start_client_under(grant, &self.members.present(), options);
        self.load.start(&caller, &mut self.crew);
        self.callers.push(caller);
    }

    fn replace_client(&mut self, position: usize) {
        let victim = self.callers.swap_remove(position);
        self.world.kill(&victim);
        self.crew.forget(&victim);
        self.deaths += 1;
        self.start_client();
    }
}
