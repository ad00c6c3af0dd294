//! Requests to a server, and its replies.
//!
//! Counting replies is not enough: memcached that is short of memory throws away those that it has
//! not sent yet. So each reply is tied to its request in one of three ways.
//!
//! | Request | What ties its reply to it |
//! |---|---|
//! | A get that hits | The key in the reply |
//! | A meta command; `set` and `delete`, which are sent as meta commands | An opaque token of ours |
//! | Any other, a get that misses, and any error | A fence or an opaque token after it, or its being the last reply due |

mod dialect;
mod opaque;
mod profile;
mod read;
mod write;

pub use dialect::Dialect;
pub use profile::{Profile, Release};
pub use read::{GetPart, Read, Reader, Unread, hit_key, plain_hit, read_end, read_get_part, read_line};
pub use write::Writer;
