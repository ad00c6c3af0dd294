//! Giving memory back after a burst.

use std::time::Duration;

use crate::allocator;
use crate::net::Input;

const EVERY: Duration = Duration::from_secs(3);

/// For the threads that last as long as the process. Between times, each keeps what it frees for reuse.
pub async fn give_back_regularly() {
    loop {
        // One read buffer would keep a whole 4 MiB page of mimalloc's, with all that the burst had written there.
        Input::drop_spare();
        allocator::clear_shelves();
        allocator::give_back();
        tokio::time::sleep(EVERY).await;
    }
}
