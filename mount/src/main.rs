//! The `bizurfs` command.

fn main() {}
