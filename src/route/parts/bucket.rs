//! A token bucket. What fills it, time or requests, is its owner's business.

pub struct Bucket {
    tokens: f64,
    capacity: f64,
}

impl Bucket {
    pub fn new(tokens: f64, capacity: f64) -> Bucket {
        Bucket { tokens, capacity }
    }

    pub fn add(&mut self, tokens: f64) {
        self.tokens = (self.tokens + tokens).min(self.capacity);
    }

    pub fn take(&mut self) -> bool {
        self.take_above(0.0)
    }

    /// Takes one, if that leaves so many.
    pub fn take_above(&mut self, reserve: f64) -> bool {
        let enough = self.tokens >= reserve + 1.0;
        self.tokens -= f64::from(enough);
        enough
    }
}
