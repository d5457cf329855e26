//! What a mount believes that one quota has left. Nothing here does I/O.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::Quota;
use crate::layout::Usage;

#[derive(Default)]
pub struct QuotaAccount(Mutex<Balance>);

#[derive(Default)]
struct Balance {
    has_looked: bool,
    /// `None` if the directory has no quota.
    limits: Option<Quota>,
    /// What the latest look found, less `own` as it was when that look began.
    of_others: Usage,
    /// All that this mount has committed.
    own: Usage,
    /// For changes that it has yet to commit.
    claimed: Usage,
}

/// Room that is set aside until this is dropped.
#[derive(Default)]
pub struct QuotaClaim(Option<(Arc<QuotaAccount>, Usage)>);

impl QuotaAccount {
    pub fn own(&self) -> Usage {
        self.0.lock().own
    }

    pub fn note_commit(&self, change: Usage) {
        let mut balance = self.0.lock();
        balance.own = balance.own + change;
    }

    /// What this mount committed during the look may count twice, until the next.
    pub fn note_look(&self, limits: Option<Quota>, found: Usage, own_before: Usage) {
        let mut balance = self.0.lock();
        (balance.limits, balance.of_others) = (limits, found - own_before);
        balance.has_looked = true;
    }

    /// The limits, and what is used or set aside.
    pub fn standing(&self) -> Option<(Quota, Usage)> {
        self.0.lock().standing()
    }

    /// `None` unless it is known to fit.
    pub fn claim(self: &Arc<Self>, more: Usage) -> Option<QuotaClaim> {
        let mut balance = self.0.lock();
        let fits = balance.standing().is_none_or(|(limits, used)| used.has_room_for(more, limits));
        (balance.has_looked && fits).then_some(())?;
        let more = Usage { bytes: more.bytes.max(0), files: more.files.max(0) };
        balance.claimed = balance.claimed + more;
        Some(QuotaClaim(Some((self.clone(), more))))
    }
}

impl Balance {
    fn standing(&self) -> Option<(Quota, Usage)> {
        Some((self.limits?, self.of_others + self.own + self.claimed))
    }
}

impl QuotaClaim {
    pub fn bytes(&self) -> u64 {
        self.0.as_ref().map_or(0, |(_, claimed)| claimed.bytes.unsigned_abs())
    }

    /// If the file has moved to another quota between the two, the first stands for both.
    pub fn merge(&mut self, mut other: Self) {
        match (&mut self.0, &other.0) {
            (None, _) => *self = other,
            (Some((account, claimed)), Some((its, more))) if Arc::ptr_eq(account, its) => {
                *claimed = *claimed + *more;
                other.0 = None;
            }
            _ => {}
        }
    }
}

impl Drop for QuotaClaim {
    fn drop(&mut self) {
        if let Some((account, claimed)) = &self.0 {
            let mut balance = account.0.lock();
            balance.claimed = balance.claimed - *claimed;
        }
    }
}
