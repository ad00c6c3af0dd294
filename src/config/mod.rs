//! Route file to plan.
