//! PostgreSQL.

pub mod server;
mod shop;

mod example;
mod rows;
mod slots;
mod startup;
mod tables;
