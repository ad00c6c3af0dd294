//! The settings of `RateLimitRoute`, and of the `rates` of a `PoolRoute`.

use super::kind::{Kind, Routes, Traffic};
use crate::config::NodeId;
use crate::config::fields::Fields;
use crate::config::item::Item;

#[derive(Clone, Debug)]
pub struct RateLimit {
    pub child: NodeId,
    pub fallback: Option<NodeId>,
    pub gets: Option<Rate>,
    pub sets: Option<Rate>,
    pub deletes: Option<Rate>,
}

/// Both numbers are positive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub per_second: f64,
    pub burst: f64,
}

impl Kind for RateLimit {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let (child, fallback) = (routes.child(fields, "target"), routes.optional_child(fields, "fallback"));
        let limit = fields.required("rates", |rates| RateLimit::with_rates(rates, child, fallback));
        limit.unwrap_or(RateLimit { child, fallback, gets: None, sets: None, deletes: None })
    }

    fn children(&self) -> Vec<NodeId> {
        [self.child].into_iter().chain(self.fallback).collect()
    }

    fn gap(&self, traffic: Traffic) -> Option<String> {
        let drops = traffic != Traffic::Reads && self.deletes.is_some() && self.fallback.is_none();
        drops.then(|| "a delete that is over the limit is dropped".into())
    }
}

impl RateLimit {
    pub(in crate::config) fn with_rates(rates: &Item, child: NodeId, fallback: Option<NodeId>) -> Option<RateLimit> {
        Fields::read(rates, |fields| {
            let rate = |rate, burst| {
                let burst = fields.optional(burst, Item::positive);
                let per_second = fields.optional(rate, Item::positive)?;
                let burst = burst.unwrap_or(per_second);
                Some(Rate { per_second, burst })
            };
            Some(RateLimit {
                child,
                fallback,
                gets: rate("gets_rate", "gets_burst"),
                sets: rate("sets_rate", "sets_burst"),
                deletes: rate("deletes_rate", "deletes_burst"),
            })
        })
    }
}
