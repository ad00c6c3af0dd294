//! `memrouter tail` as an operator runs it, against real MariaDB servers.

#![cfg(feature = "tail")]

#[path = "../support/mod.rs"]
mod support;

mod mariadb;
mod recorder;
mod shop;
mod tailer;

mod comments;
mod delivery;
mod regions;
mod replica;
mod rows;
mod schema;
mod startup;
mod transactions;
