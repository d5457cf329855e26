//! A replicated key-value store on the Bizur consensus algorithm.
