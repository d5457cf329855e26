//! Real node processes and real mounts, for tests.
