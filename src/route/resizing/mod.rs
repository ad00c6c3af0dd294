//! A pool with `resize`, while its placement changes. `docs/resizing.md` has the steps.

mod lock;
mod moving;
mod owner;
mod pool;
mod replica;
