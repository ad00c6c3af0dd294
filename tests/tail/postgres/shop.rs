//! The usual table, and a shop that has it.

use serde_json::{Value, json};

use super::server::Postgres;

pub const USERS: &str = "CREATE TABLE users (id INT PRIMARY KEY, email TEXT);
    ALTER TABLE users REPLICA IDENTITY FULL;
    CREATE PUBLICATION memrouter FOR TABLE users";

pub type Shop = crate::shop::Shop<Postgres>;

pub fn user_keys() -> Value {
    json!({"public.users": ["user:{id}", "email:{email}"]})
}

pub fn insert(id: u32) -> String {
    format!("INSERT INTO users VALUES ({id}, NULL);")
}

/// With [`USERS`] and [`user_keys`].
pub fn shop() -> Shop {
    shop_with(USERS, user_keys())
}

pub fn shop_with(setup: &str, tables: Value) -> Shop {
    Shop::on(Postgres::start(), setup, tables).started()
}
