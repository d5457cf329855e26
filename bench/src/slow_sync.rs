//! Runs a program with a millisecond added to each of its sync calls.
//!
//! A seccomp filter parks the caller and tells us. Unlike a preloaded library, that also reaches
//! Go programs; unlike `strace`, it leaves all other calls at full speed.

use std::ffi::OsString;
use std::process::{Command, ExitCode};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use libseccomp::{
    ScmpAction, ScmpFd, ScmpFilterContext, ScmpNotifReq, ScmpNotifResp, ScmpNotifRespFlags,
    ScmpSyscall,
};

const DELAY: Duration = Duration::from_millis(1);
const SYNC_CALLS: [&str; 3] = ["fsync", "fdatasync", "syncfs"];
/// This many syncs wait side by side, as they would on a disk with a queue.
const QUEUE_DEPTH: usize = 32;

#[derive(clap::Args)]
pub struct Args {
    program: OsString,
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let listener = Arc::new(OnceLock::new());
    for _ in 0..QUEUE_DEPTH {
        let listener = listener.clone();
        std::thread::spawn(move || delay_calls(*listener.wait()));
    }
    let mut filter = ScmpFilterContext::new(ScmpAction::Allow)?;
    for name in SYNC_CALLS {
        filter.add_rule(ScmpAction::Notify, ScmpSyscall::from_name(name)?)?;
    }
    filter.load()?;
    let descriptor = filter.get_notify_fd()?;
    listener.get_or_init(|| descriptor);

    let status = Command::new(&args.program).args(&args.arguments).status();
    let status = status.with_context(|| format!("could not run {:?}", args.program))?;
    Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn delay_calls(listener: ScmpFd) {
    loop {
        // Both steps fail if a signal has interrupted the caller, which then calls again.
        let Ok(call) = ScmpNotifReq::receive(listener) else { continue };
        std::thread::sleep(DELAY);
        let _ = ScmpNotifResp::new_continue(call.id, ScmpNotifRespFlags::empty()).respond(listener);
    }
}
