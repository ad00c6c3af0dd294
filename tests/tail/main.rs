//! `memrouter tail` as an operator runs it, against real MariaDB servers.

#![cfg(feature = "tail")]

mod cache;
mod mariadb;
mod recorder;
mod shop;
mod support;
mod tailer;

mod comments;
mod delivery;
mod replica;
mod rows;
mod schema;
mod startup;
mod transactions;
