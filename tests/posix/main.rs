//! What programs can rely on, tried through the kernel on two mounts of a three-node cluster.

mod acls;
mod attributes;
mod caching;
mod containers;
mod contents;
mod full_disk;
mod lent_names;
mod listing;
mod locks;
mod manual;
mod namespace;
mod outage;
mod pages;
mod pair;
mod programs;
mod quotas;
mod signals;
mod snapshots;
mod space;
mod starved_readers;
mod stuck_listings;
mod suites;
