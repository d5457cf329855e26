//! The names of the benchmark's files.

/// Successive numbers give names that are far apart, as an ordered store likes least.
pub fn numbered(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
