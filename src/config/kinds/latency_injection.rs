//! The settings of `LatencyInjectionRoute`.

use std::time::Duration;

use super::kind::{Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;
use crate::config::item::Item;

#[derive(Clone, Debug)]
pub struct LatencyInjection {
    pub child: NodeId,
    pub before: Duration,
    pub after: Duration,
    pub total: Duration,
    /// Totals by rising percentile; empty unless `total` is zero.
    pub percentiles: Vec<(f64, Duration)>,
}

impl Kind for LatencyInjection {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        const DELAYS: [&str; 5] = [
            "before_latency_ms",
            "after_latency_ms",
            "total_latency_ms",
            "total_latency_percentile_ms",
            "request_payload_latency",
        ];
        let [before, after, total, by_percentile, by_payload] = DELAYS;
        fields.require_one_of(&DELAYS);
        for name in [by_payload, "max_request_latency_ms"] {
            fields.warn_if_unread(name, "a delay cannot depend on the size of a request");
        }
        let delay = |name| (fields.optional(name, |ms| ms.milliseconds(0))).unwrap_or_default();
        let total = delay(total);
        let percentiles = fields.optional(by_percentile, percentiles);
        LatencyInjection {
            child: routes.child(fields, "child"),
            before: delay(before),
            after: delay(after),
            total,
            percentiles: percentiles.filter(|_| total.is_zero()).unwrap_or_default(),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child]
    }
}

fn percentiles(list: &Item) -> Option<Vec<(f64, Duration)>> {
    let steps = list.array_of(|step| {
        let [percentile, delay] = step.pair()?;
        let in_range = |n| (0.0..=100.0).contains(&n);
        (percentile.number_that("a number from 0 to 100", in_range)).zip(delay.milliseconds(0))
    })?;
    let rising = steps.is_sorted_by_key(|step| step.0);
    list.expect(rising.then_some(steps), "rising percentiles")
}
