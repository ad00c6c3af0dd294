//! The pause between attempts on a database or target that is failing.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(20);
const LONGEST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Backoff {
    last: Duration,
}

impl Backoff {
    pub async fn pause(&mut self) {
        self.last = (self.last * 2).clamp(FIRST, LONGEST);
        tokio::time::sleep(self.last).await;
    }
}
