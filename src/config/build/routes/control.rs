//! Routes that refuse, divert, delay or limit requests.

use std::time::Duration;

use super::{Builder, Fields, Item};
use crate::config::node::{Blackhole, Condition, Error, LatencyInjection, Rate, RateLimit, Rule};
use crate::config::{ErrorKind, Node, NodeId};

pub fn error(_: &mut Builder, fields: &Fields) -> Node {
    let result = fields.optional("result", |item| {
        let written = item.string()?;
        let name = written.strip_prefix("mc_res_");
        let name = item.expect(name, r#"an error such as "mc_res_busy""#)?;
        let kind = item.with(name).choice("error", &ErrorKind::NAMES)?;
        Some((kind, name.replace('_', " ")))
    });
    let (kind, name) = result.unwrap_or((ErrorKind::LocalError, "local error".into()));
    let response = fields.optional("response", Item::string);
    let message = response.as_deref().filter(|text| !text.is_empty());
    // Checked and no more: every error is counted here.
    fields.flag("enable_logging", true);
    error_node(kind, message.unwrap_or(&name))
}

/// A line break in the message would end the reply early.
pub fn error_node(kind: ErrorKind, message: &str) -> Node {
    Node::Error(Error { kind, message: message.replace(char::is_control, " ") })
}

pub fn logging(builder: &mut Builder, fields: &Fields) -> Node {
    Node::Logging(child_or_null(builder, fields, "target"))
}

fn child_or_null(builder: &mut Builder, fields: &Fields, name: &'static str) -> NodeId {
    let child = builder.optional_child(fields, name);
    child.unwrap_or_else(|| builder.add(&fields.item, Node::Null))
}

pub fn rate_limit(builder: &mut Builder, fields: &Fields) -> Node {
    let child = builder.child(fields, "target");
    let fallback = builder.optional_child(fields, "fallback");
    let node = fields.required("rates", |rates| limited(rates, child, fallback));
    node.unwrap_or(Node::Null)
}

pub fn limited(rates: &Item, child: NodeId, fallback: Option<NodeId>) -> Option<Node> {
    Fields::read(rates, |fields| {
        let rate = |rate, burst| {
            let burst = fields.optional(burst, Item::positive);
            let per_second = fields.optional(rate, Item::positive)?;
            let burst = burst.unwrap_or(per_second);
            Some(Rate { per_second, burst })
        };
        Some(Node::RateLimit(RateLimit {
            child,
            fallback,
            gets: rate("gets_rate", "gets_burst"),
            sets: rate("sets_rate", "sets_burst"),
            deletes: rate("deletes_rate", "deletes_burst"),
        }))
    })
}

pub fn blackhole(builder: &mut Builder, fields: &Fields) -> Node {
    let rules = fields.required("policies", |policies| Fields::read(policies, rules));
    Node::Blackhole(Blackhole {
        child: builder.child(fields, "default"),
        blackhole: child_or_null(builder, fields, "blackhole_child"),
        rules: rules.unwrap_or_default(),
    })
}

fn rules(policies: &Fields) -> Option<Vec<Rule>> {
    // Requests have these fields too, so ignoring them would divert the wrong ones.
    policies.refuse(&["value", "casUnique", "leaseToken"]);
    let numbers = |name| conditions(policies, name, |item| item.integer(i64::MIN..=i64::MAX));
    let keys = conditions(policies, "key", |item| Some(item.string()?.to_string()));
    let rules = [
        keys.map(Rule::Key),
        numbers("flags").map(Rule::Flags),
        numbers("exptime").map(Rule::Exptime),
        numbers("delta").map(Rule::Delta),
    ];
    Some(rules.into_iter().flatten().collect())
}

fn conditions<T>(policies: &Fields, name: &'static str, read: fn(&Item) -> Option<T>) -> Option<Vec<Condition<T>>> {
    let operators: [(_, fn(T) -> _); 2] = [("equals", Condition::Equals), ("not_equals", Condition::NotEquals)];
    policies.get(name)?.array_of(|condition| {
        Fields::read(condition, |fields| {
            let operator = fields.required("op", |op| op.choice("operator", &operators));
            let value = fields.required("value", read);
            Some(operator?(value?))
        })
    })
}

pub fn latency(builder: &mut Builder, fields: &Fields) -> Node {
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
    Node::LatencyInjection(LatencyInjection {
        child: builder.child(fields, "child"),
        before: delay(before),
        after: delay(after),
        total,
        percentiles: percentiles.filter(|_| total.is_zero()).unwrap_or_default(),
    })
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
