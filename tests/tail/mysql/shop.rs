//! The usual table, and a shop that has it.

use serde_json::{Value, json};

use super::server::{Flavor, Server};

pub const USERS: &str = "CREATE TABLE users (id INT UNSIGNED PRIMARY KEY, email VARCHAR(300))";

pub type Shop = crate::shop::Shop<Server>;

pub fn user_keys() -> Value {
    json!({"shop.users": ["user:{id}", "email:{email}"]})
}

pub fn insert(id: u32) -> String {
    format!("INSERT INTO users VALUES ({id}, NULL);")
}

impl Flavor {
    /// With [`USERS`] and [`user_keys`].
    pub fn shop(self) -> Shop {
        self.shop_with(&[], USERS, user_keys())
    }

    pub fn shop_with(self, server_options: &[&str], setup: &str, tables: Value) -> Shop {
        Shop::on(self.start_with(server_options), setup, tables).started()
    }
}
