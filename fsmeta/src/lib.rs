//! POSIX filesystem rules as conditional operations on Bizur.
