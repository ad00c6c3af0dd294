//! `memrouter tail` as an operator runs it, against real MariaDB, MySQL and PostgreSQL servers.

#![cfg(feature = "tail")]

#[path = "../support/mod.rs"]
mod support;

mod address;
mod database;
mod recorder;
mod shop;
mod tailer;

mod alerts;
mod crashes;
mod mysql;
mod postgres;
