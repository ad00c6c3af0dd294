//! Routes that change the key, the lifetime or the value on the way to their one child.

pub mod big_value;
pub mod modify_exptime;
pub mod modify_key;
