//! Key to child index.
