//! Changing a cluster's secret in three steps. Any two neighbouring steps understand each other.

use std::path::Path;

use super::{Secret, SecretError, file};

/// What begins a second line. A secret there is accepted, but not used.
pub const NEXT: &str = "next ";
pub const PREVIOUS: &str = "previous ";

/// Where a change of the secret stands. Every node must have one step before any gets the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RotationStep {
    /// The old secret is used, and the new one accepted.
    Announced,
    /// The new secret is used, and the old one accepted.
    Switched,
    /// The old secret is gone, and so are the credentials that it signed.
    Finished,
}

impl Secret {
    /// Takes a secret file one step further on its way to a new secret.
    pub fn rotate(path: &Path) -> Result<RotationStep, SecretError> {
        let old = Self::read(path)?;
        if old.grant().is_some() {
            return Err(SecretError::Malformed { path: path.into(), reason: "it is a credential" });
        }
        let (new, step) = old.rotated();
        file::replace(path, &new.0)
            .map_err(|cause| SecretError::Io { path: path.into(), cause })?;
        Ok(step)
    }

    /// What [`Secret::rotate`] would make of it. Only the first step draws a new secret.
    pub fn rotated(&self) -> (Self, RotationStep) {
        let Some((used, other)) = self.0.split_once('\n') else {
            let text = format!("{}\n{NEXT}{}", self.0, Self::generate().0);
            return (Self(text), RotationStep::Announced);
        };
        match other.strip_prefix(NEXT) {
            Some(next) => (Self(format!("{next}\n{PREVIOUS}{used}")), RotationStep::Switched),
            None => (Self(used.into()), RotationStep::Finished),
        }
    }
}
