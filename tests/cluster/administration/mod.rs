//! What an administrator is told, and the tools that they have.

mod boot;
mod diagnosis;
mod monitoring;
mod tools;
mod warnings;
