//! Tests in virtual time: a slice of the seeds, and scenarios that force one case each.

mod crashes;
mod damage;
mod founding;
mod full_disks;
mod hazards;
mod leases;
mod members;
mod networks;
mod overload;
mod regressions;
mod rounds;
mod seeds;
mod sharing;
mod snapshots;
mod stage;
mod traffic;
mod transactions;
mod upgrades;
