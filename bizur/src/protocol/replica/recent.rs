//! The node's latest writes, kept in memory so that a replica a few behind catches up cheaply.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::ids::{BucketId, BucketVersion};
use crate::wire::Write;

const BUDGET_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Recent {
    /// Each bucket's writes form a chain that ends at its current version.
    chains: FxHashMap<BucketId, VecDeque<Arc<Write>>>,
    by_age: VecDeque<(BucketId, BucketVersion, usize)>,
    bytes: usize,
}

impl Recent {
    pub fn push(&mut self, write: Arc<Write>) {
        let bytes = 256 + write.size_hint() + 128 * write.changes.len();
        self.bytes += bytes;
        self.by_age.push_back((write.bucket, write.version, bytes));
        self.chains.entry(write.bucket).or_default().push_back(write);
        while self.bytes > BUDGET_BYTES
            && let Some((bucket, version, bytes)) = self.by_age.pop_front()
        {
            self.bytes -= bytes;
            let Some(chain) = self.chains.get_mut(&bucket) else { continue };
            chain.pop_front_if(|oldest| oldest.version == version);
            if chain.is_empty() {
                self.chains.remove(&bucket);
            }
        }
    }

    pub fn forget(&mut self, bucket: BucketId) {
        self.chains.remove(&bucket);
    }

    /// The writes that follow exactly `base`, up to about `limit_bytes`, and whether more follow.
    pub fn since(
        &self,
        bucket: BucketId,
        base: BucketVersion,
        limit_bytes: usize,
    ) -> Option<(Vec<Arc<Write>>, bool)> {
        let chain = self.chains.get(&bucket)?;
        let first = chain.binary_search_by_key(&base, |write| write.base).ok()?;
        let mut bytes = 0;
        let fits = |write: &&Arc<Write>| {
            let earlier = bytes;
            bytes += write.size_hint();
            earlier < limit_bytes
        };
        let writes: Vec<_> = chain.range(first..).take_while(fits).cloned().collect();
        let more = first + writes.len() < chain.len();
        Some((writes, more))
    }
}
