//! Choices that a seed makes.

use fastrand::Rng;

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(crate) fn some_of<T>(rng: &mut Rng, all: impl IntoIterator<Item = T>, percent: u8) -> Vec<T> {
    all.into_iter().filter(|_| rng.u8(..100) < percent).collect()
}
