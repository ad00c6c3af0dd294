//! Commit log to deletes.
