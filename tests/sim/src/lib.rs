//! The deterministic simulator and the history checkers.
