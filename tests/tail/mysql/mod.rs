//! MySQL and MariaDB.

/// Makes two tests of each function, one for each server.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {
        mod on_mariadb {
            $(#[test] fn $test() { super::$test(crate::mysql::server::Flavor::MariaDb) })*
        }
        mod on_mysql {
            $(#[test] fn $test() { super::$test(crate::mysql::server::Flavor::MySql) })*
        }
    };
}

pub mod server;
mod shop;

mod comments;
mod delivery;
mod failover;
mod regions;
mod replica;
mod rows;
mod schema;
mod settings;
mod startup;
mod transactions;
