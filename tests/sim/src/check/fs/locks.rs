//! The locks on one file, as one bit for each byte. Ranges so split and join by themselves.

use std::collections::BTreeMap;

use fastrand::Rng;

/// The bytes from `first` to `last`, of which [`Span::ENDLESS`] stands for all from there on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub first: u64,
    pub last: u64,
}

impl Span {
    pub const ENDLESS: u64 = 7;
    pub const WHOLE: Span = Span { first: 0, last: Span::ENDLESS };

    pub fn draw(rng: &mut Rng) -> Span {
        let first = rng.u64(..=Span::ENDLESS);
        Span { first, last: rng.u64(first..=Span::ENDLESS) }
    }

    fn bits(self) -> u64 {
        (0..=Span::ENDLESS).filter(|byte| (self.first..=self.last).contains(byte)).map(bit).sum()
    }
}

fn bit(byte: u64) -> u64 {
    1 << byte
}

/// A lock that is held or wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub exclusive: bool,
    pub span: Span,
}

impl Claim {
    pub fn whole(exclusive: bool) -> Claim {
        Claim { exclusive, span: Span::WHOLE }
    }

    pub fn draw(rng: &mut Rng) -> Claim {
        Claim { exclusive: rng.bool(), span: Span::draw(rng) }
    }

    fn excludes(self, other: Claim) -> bool {
        (self.exclusive || other.exclusive) && self.span.bits() & other.span.bits() != 0
    }
}

/// The bytes that are held, by owner and by whether they are held exclusively.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Locks(BTreeMap<(u64, bool), u64>);

impl Locks {
    pub(super) fn take(&mut self, owner: u64, claim: Claim) {
        self.release(owner, claim.span);
        *self.0.entry((owner, claim.exclusive)).or_default() |= claim.span.bits();
    }

    pub(super) fn release(&mut self, owner: u64, span: Span) {
        self.0.retain(|&(holder, _), bits| {
            if holder == owner {
                *bits &= !span.bits();
            }
            *bits != 0
        });
    }

    /// Other owners' locks that stand in the way, each as long as it can be made.
    pub(super) fn obstacles(&self, owner: u64, wanted: Claim) -> Vec<Claim> {
        let mut found = Vec::new();
        for (&(_, exclusive), &bits) in self.0.iter().filter(|((holder, _), _)| *holder != owner) {
            let held = Vec::from_iter((0..=Span::ENDLESS).filter(|&byte| bits & bit(byte) != 0));
            for run in held.chunk_by(|one, next| one + 1 == *next) {
                found.push(Claim {
                    exclusive,
                    span: Span { first: run[0], last: run[run.len() - 1] },
                });
            }
        }
        found.retain(|held| held.excludes(wanted));
        found
    }
}
