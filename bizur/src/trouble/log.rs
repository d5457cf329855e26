//! One line when a trouble begins, and one when it ends.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Trouble, TroubleKind};
use crate::Address;

/// A trouble has ended when it has stayed away this long. That doubles each time that it returns,
/// so one that comes and goes soon counts as lasting.
const QUIET: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: u32 = 8;
const REMEMBERED: Duration = Duration::from_secs(600);
/// A pause of the process is told if it is this long, and none was told for a while.
const LONG_PAUSE: Duration = Duration::from_millis(250);
const PAUSE_INTERVAL: Duration = Duration::from_secs(60);

pub struct TroubleLog {
    /// Such as "this node".
    subject: &'static str,
    known: BTreeMap<(TroubleKind, Option<Address>), Known>,
    next_pause_line: Duration,
}

struct Known {
    told: Trouble,
    /// `None` once its end was told.
    began_at: Option<Duration>,
    seen_at: Duration,
    returns: u32,
}

#[derive(Debug, PartialEq)]
enum LogLine {
    Began(String),
    Ended(String),
}

impl TroubleLog {
    pub fn new(subject: &'static str) -> Self {
        Self { subject, known: BTreeMap::new(), next_pause_line: Duration::ZERO }
    }

    /// Takes all that is wrong now.
    pub fn update(&mut self, now: Duration, troubles: Vec<Trouble>) {
        for line in self.news(now, troubles) {
            match line {
                LogLine::Began(phrase) => tracing::warn!("{} {phrase}", self.subject),
                LogLine::Ended(phrase) => tracing::info!("{} {phrase}", self.subject),
            }
        }
    }

    pub fn note_pause(&mut self, now: Duration, length: Duration) {
        if length >= LONG_PAUSE && now >= self.next_pause_line {
            self.next_pause_line = now + PAUSE_INTERVAL;
            let (subject, seconds) = (self.subject, length.as_secs_f32());
            tracing::warn!("{subject} stood still for {seconds:.1} s: it was stopped or starved");
        }
    }

    fn news(&mut self, now: Duration, troubles: Vec<Trouble>) -> Vec<LogLine> {
        let mut lines = Vec::new();
        for trouble in troubles {
            let new = || Known { told: trouble.clone(), began_at: None, seen_at: now, returns: 0 };
            let known = self.known.entry((trouble.kind, trouble.peer.clone())).or_insert_with(new);
            let is_explained = known.told.detail.is_none() && trouble.detail.is_some();
            if known.began_at.is_none() || is_explained {
                lines.push(LogLine::Began(trouble.to_string()));
                known.told = trouble;
            }
            known.began_at.get_or_insert(now);
            known.seen_at = now;
        }
        for known in self.known.values_mut() {
            let quiet = QUIET * (1 << known.returns.min(MOST_DOUBLINGS));
            if let Some(began_at) = known.began_at.take_if(|_| now >= known.seen_at + quiet) {
                known.returns += 1;
                let ([_, phrase], lasted) = (known.told.phrases(), known.seen_at - began_at);
                lines
                    .push(LogLine::Ended(format!("{phrase}, after {:.1} s", lasted.as_secs_f32())));
            }
        }
        self.known.retain(|_, known| now < known.seen_at + REMEMBERED);
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(seconds: u64, at: impl Fn(u64) -> Option<Trouble>) -> Vec<LogLine> {
        let mut log = TroubleLog::new("");
        let news = |second| log.news(Duration::from_secs(second), Vec::from_iter(at(second)));
        (0..seconds).flat_map(news).collect()
    }

    #[test]
    fn a_trouble_is_told_when_it_begins_is_explained_and_ends() {
        let trouble = Trouble::towards(TroubleKind::Unreachable, &"b:1".parse().unwrap());
        let at = |second| {
            (second < 9).then(|| trouble.clone().with((second > 3).then(|| "a\nb".into())))
        };
        let began =
            ["cannot reach b:1", "cannot reach b:1: a b"].map(|it| LogLine::Began(it.into()));
        let ended = LogLine::Ended("reaches b:1 again, after 8.0 s".into());
        assert_eq!(lines(20, at), Vec::from_iter(began.into_iter().chain([ended])));
    }

    #[test]
    fn one_that_comes_and_goes_does_not_flood() {
        let at = |second| (second % 10 == 0).then(|| Trouble::new(TroubleKind::DiskStalled));
        assert_eq!(lines(3600, at).len(), 9);
    }
}
