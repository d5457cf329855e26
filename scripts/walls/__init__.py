"""Checks that each crate's modules depend on each other one way."""
