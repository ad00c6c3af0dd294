//! Routes that change the key, the lifetime or the value on the way to their one child.

pub mod big_value;
pub mod key_parse;
pub mod modify_exptime;
pub mod modify_key;
pub mod size_split;
