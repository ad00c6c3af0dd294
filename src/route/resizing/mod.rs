//! A pool with `resize`, while its placement changes. `docs/reference/resizing.md` has the steps.

mod lock;
mod moving;
mod owner;
mod pool;
mod replica;
