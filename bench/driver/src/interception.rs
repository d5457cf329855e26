//! Runs a program, and has some of its system calls wait for us.
//!
//! A seccomp filter parks the caller and tells us. Unlike a preloaded library, that also reaches
//! Go programs; unlike `strace`, it leaves all other calls at full speed.

use std::ffi::OsString;
use std::process::{Command, ExitCode};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use libseccomp::{
    ScmpAction, ScmpArgCompare, ScmpFd, ScmpFilterContext, ScmpNotifReq, ScmpNotifResp,
    ScmpNotifRespFlags, ScmpSyscall,
};

#[derive(clap::Args)]
pub struct Program {
    program: OsString,
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

impl Program {
    /// Each handler has a thread, and a call goes on when its handler returns.
    pub fn run_intercepting<'a>(
        &self,
        calls: impl IntoIterator<Item = (&'a str, Option<ScmpArgCompare>)>,
        handlers: impl IntoIterator<Item = impl FnMut(&ScmpNotifReq) + Send + 'static>,
    ) -> Result<ExitCode> {
        let listener = Arc::new(OnceLock::new());
        for handler in handlers {
            let listener = listener.clone();
            std::thread::spawn(move || serve(*listener.wait(), handler));
        }
        let mut filter = ScmpFilterContext::new(ScmpAction::Allow)?;
        for (name, condition) in calls {
            let call = ScmpSyscall::from_name(name)?;
            filter.add_rule_conditional(ScmpAction::Notify, call, condition.as_slice())?;
        }
        filter.load()?;
        let descriptor = filter.get_notify_fd()?;
        listener.get_or_init(|| descriptor);

        let status = Command::new(&self.program).args(&self.arguments).status();
        let status = status.with_context(|| format!("could not run {:?}", self.program))?;
        Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

fn serve(listener: ScmpFd, mut handler: impl FnMut(&ScmpNotifReq)) {
    loop {
        // Both steps fail if a signal has interrupted the caller, which then calls again.
        let Ok(call) = ScmpNotifReq::receive(listener) else { continue };
        handler(&call);
        let _ = ScmpNotifResp::new_continue(call.id, ScmpNotifRespFlags::empty()).respond(listener);
    }
}
