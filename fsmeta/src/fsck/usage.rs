//! Checks that the counters of each quota add up to a recount.

use std::collections::BTreeMap;

use bizur::{Entry, Transaction};

use super::survey::Survey;
use super::{Check, ProblemKind};
use crate::layout::{Usage, keys};
use crate::quotas::counters;
use crate::records::Steps;
use crate::{Ino, Result};

/// Each project's counters. Two that are equal show that nothing was counted between them.
pub type CounterReadings = BTreeMap<Ino, Vec<Entry>>;

impl Check<'_> {
    pub async fn read_counters(&self) -> Result<CounterReadings> {
        // In this order: what has left the one has changed the other.
        let mut all = counters::pending(self.client, None).await?;
        all.extend(counters::totals(self.client, None).await?);
        all.sort_by(|one, other| one.key.cmp(&other.key));
        let mut readings = CounterReadings::new();
        for counter in all {
            readings.entry(keys::ino_of(&counter.key)?).or_default().push(counter);
        }
        Ok(readings)
    }

    /// `before` was read before the survey began. A quota that has been used since is passed over.
    pub async fn usage(&mut self, survey: &Survey, before: &CounterReadings) -> Result<()> {
        if survey.quotas.is_empty() || !survey.illegible.is_empty() {
            return Ok(());
        }
        let after = self.read_counters().await?;
        for &project in survey.quotas.iter().filter(|it| before.get(it) == after.get(it)) {
            let read = after.get(&project).map_or(&[][..], Vec::as_slice);
            let counted = counters::sum(read)?.remove(&project).unwrap_or_default();
            let found = survey.usage.get(&project).copied().unwrap_or_default();
            if counted == found {
                continue;
            }
            let mut recount = counters::listing(Transaction::new(), project, found - counted);
            for key in keys::usage(keys::TOTALS_BUCKET, project) {
                let version = read.iter().find(|it| it.key == key).map(|it| it.record.version);
                recount = recount.require_unchanged(key, version);
            }
            let words = |Usage { bytes, files }| format!("{bytes} bytes in {files} files");
            let description = format!(
                "the quota of directory {project} counts {}, but has {}",
                words(counted),
                words(found)
            );
            self.mend(ProblemKind::WrongUsage, description, recount).await?;
        }
        Ok(())
    }
}
