//! One node of the cluster, as a state machine: inputs are handled, effects are polled, and time
//! is an argument. It reads its storage directly and writes only through [`Effect::Commit`].
//!
//! Each part owns its state, and is handed those beneath it that it needs. From the bottom:
//!
//! | Part | Owns |
//! |---|---|
//! | `view` | What the node knows: the time, the map, its neighbours and its disk. Only `node` changes it |
//! | `replica` | The buckets, the promises, and the batches that make them durable |
//! | `outbox` | What is to be sent, at once or after a sync |
//! | `repair` | Pulls of buckets from other nodes |
//! | `leader` | One shard under one ballot; and the `Office`, which all leaders share |
//! | `shard` | A member's vote and role |
//! | `doorkeeper`, `founding`, `relay`, `scrub`, `troubles`, `upgrade`, `witness` | One duty of the whole node each |
//! | `node` | All of the above. It hands each input to the part that it is for |

mod doorkeeper;
mod fault;
mod founding;
mod header;
mod leader;
mod node;
mod numbering;
mod outbox;
mod relay;
mod repair;
mod replica;
mod room;
mod scrub;
mod shard;
mod troubles;
mod upgrade;
mod view;
mod witness;

pub use self::fault::Fault;
pub use self::founding::NodeConfig;
pub use self::node::Node;
#[cfg(feature = "internals")]
pub use self::node::{BucketState, NodeStats};
pub use self::outbox::Effect;
pub(crate) use self::replica::merge;
pub use self::replica::{Batch, Lane, Rehearsal};
pub use crate::timers::TICK;
