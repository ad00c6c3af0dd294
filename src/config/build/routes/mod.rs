//! The table of route types, and how each is read.

mod caching;
mod children;
mod choice;
mod control;
mod failover;
mod hash;
mod hash_fields;
mod operation;
mod placement;
mod pool;
mod replica;
mod rewrite;
mod shadow;

use super::builder::Builder;
use super::fields::Fields;
use super::item::Item;
use crate::config::node::{All, AllMode};
use crate::config::{Node, NodeId};
use children::{OverChildren, children, over};

pub struct RouteType {
    pub name: &'static str,
    shorthand: Shorthand,
    form: Form,
}

/// What the string `"Type|rest"` means.
enum Shorthand {
    /// There is none; the type needs an object.
    Never,
    /// The type has no fields.
    Bare,
    /// `rest` is this field.
    Needs(&'static str),
    /// `rest` is this field, and may be left out.
    Takes(&'static str),
}

enum Form {
    /// One new node.
    Node(fn(&mut Builder, &Fields) -> Node),
    /// One node, not always a new one.
    Route(fn(&mut Builder, &Fields) -> Option<NodeId>),
    List(fn(&mut Builder, &Fields) -> Option<Vec<NodeId>>),
    /// A route over `children`; see [`over`].
    Over(OverChildren),
}

const fn row(name: &'static str, shorthand: Shorthand, form: Form) -> RouteType {
    RouteType { name, shorthand, form }
}

#[rustfmt::skip]
pub static ALL: &[RouteType] = {
    use Shorthand::{Bare, Needs, Never, Takes};
    const CHILDREN: Shorthand = Needs("children");
    &[
        row("AllAsyncRoute", CHILDREN, Form::Node(all_async)),
        row("AllFastestRoute", CHILDREN, Form::Over(|b, f, c| all(b, f, c, AllMode::Fastest))),
        row("AllInitialRoute", CHILDREN, Form::Over(|b, f, c| all(b, f, c, AllMode::Initial))),
        row("AllMajorityRoute", CHILDREN, Form::Over(|b, f, c| all(b, f, c, AllMode::Majority))),
        row("AllSyncRoute", CHILDREN, Form::Over(|b, f, c| all(b, f, c, AllMode::Sync))),
        row("BigValueRoute", Never, Form::Node(rewrite::big_value)),
        row("BlackholeRoute", Never, Form::Node(control::blackhole)),
        row("DevNullRoute", Bare, Form::Node(|_, _| Node::DevNull)),
        row("ErrorRoute", Takes("response"), Form::Node(control::error)),
        row("FailoverRoute", CHILDREN, Form::Over(failover::plain)),
        row("FailoverWithExptimeRoute", Never, Form::Route(failover::with_exptime)),
        row("GutterRoute", Never, Form::Node(failover::gutter)),
        row("HashRoute", CHILDREN, Form::Route(hash::route)),
        row("HostIdRoute", CHILDREN, Form::Over(choice::host_id)),
        row("KeySplitRoute", Never, Form::Node(rewrite::key_split)),
        row("L1L2CacheRoute", Never, Form::Node(caching::l1_l2)),
        row("LatencyInjectionRoute", Never, Form::Node(control::latency)),
        row("LatestRoute", CHILDREN, Form::Over(failover::latest)),
        row("LeaseRoute", Needs("child"), Form::Node(caching::lease)),
        row("LoadBalancerRoute", CHILDREN, Form::Over(choice::load_balancer)),
        row("LocalCacheRoute", Needs("child"), Form::Node(caching::local)),
        row("LoggingRoute", Takes("target"), Form::Node(control::logging)),
        row("MigrateRoute", Never, Form::Node(caching::migrate)),
        row("MissFailoverRoute", CHILDREN, Form::Over(failover::on_miss)),
        row("ModifyExptimeRoute", Never, Form::Route(rewrite::exptime)),
        row("ModifyKeyRoute", Never, Form::Node(rewrite::key)),
        row("NullRoute", Bare, Form::Node(|_, _| Node::Null)),
        row("OperationSelectorRoute", Never, Form::Node(operation::by_name)),
        row("Pool", Needs("name"), Form::List(pool::servers)),
        row("PoolRoute", Needs("pool"), Form::Route(pool::route)),
        row("PrefixPolicyRoute", Never, Form::Node(operation::by_name)),
        row("RandomRoute", CHILDREN, Form::Over(choice::random)),
        row("RateLimitRoute", Never, Form::Node(control::rate_limit)),
        row("RemoteMarkerRoute", Never, Form::Node(caching::remote_marker)),
        row("ReplicaRoute", CHILDREN, Form::Over(replica::route)),
        row("RoutingGroupRoute", Never, Form::Node(operation::by_group)),
        row("ShadowRoute", Never, Form::List(shadow::route)),
        row("WarmUpRoute", Never, Form::Node(caching::warm_up)),
    ]
};

/// mcrouter's other route types.
pub const NOT_BUILT: &[&str] = &[
    "AxonLogRoute",
    "CarbonLookasideRoute",
    "ClientCompatibilityRoute",
    "CollectionRoute",
    "DistributionRoute",
    "EagerShardSelectionRoute",
    "HashStopAllowListRoute",
    "KeyParseRoute",
    "L1L2SizeSplitRoute",
    "McBucketRoute",
    "McRefillRoute",
    "OriginalClientHashRoute",
    "SRRoute",
    "SaltedFailoverRoute",
    "SetDistributionTargetRoute",
    "ShardSelectionRoute",
    "StagingRoute",
];

pub fn find(name: &str) -> Option<&'static RouteType> {
    ALL.iter().find(|route| route.name == name)
}

impl RouteType {
    /// The fields that a shorthand string stands for.
    pub(super) fn shorthand(&self, item: &Item, rest: Option<Item>) -> Option<Fields> {
        let (name, mut fields) = (self.name, Fields::none(item));
        match (&self.shorthand, rest) {
            (Shorthand::Needs(field) | Shorthand::Takes(field), Some(rest)) => {
                fields.fill_in(field, rest);
            }
            (Shorthand::Takes(_) | Shorthand::Bare, _) => {}
            (Shorthand::Needs(field), None) => {
                item.error(format!(r#"{name} needs its {field}; write "{name}|...""#));
                return None;
            }
            (Shorthand::Never, _) => {
                item.error(format!(r#"{name} needs an object: {{"type": "{name}", ...}}"#));
                return None;
            }
        }
        Some(fields)
    }

    pub(super) fn build(&self, builder: &mut Builder, fields: &Fields) -> Option<Vec<NodeId>> {
        let route = match self.form {
            Form::List(build) => return build(builder, fields),
            Form::Route(build) => build(builder, fields)?,
            Form::Node(build) => {
                let node = build(builder, fields);
                builder.add(&fields.item, node)
            }
            Form::Over(build) => {
                let children = children(builder, fields);
                over(builder, fields, children, Node::Null, build)?
            }
        };
        Some(vec![route])
    }
}

fn all(b: &mut Builder, fields: &Fields, children: Vec<NodeId>, mode: AllMode) -> Option<NodeId> {
    Some(b.add(&fields.item, Node::All(All { children, mode })))
}

/// Unlike the others, this one still does something with a single child.
fn all_async(builder: &mut Builder, fields: &Fields) -> Node {
    match children(builder, fields) {
        none if none.is_empty() => Node::Null,
        children => Node::All(All { children, mode: AllMode::Async }),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_route_type_has_an_example_in_the_manual() {
        let manual = concat!(
            include_str!("../../../../docs/reference/routes.md"),
            include_str!("../../../../docs/reference/leases.md"),
            include_str!("../../../../docs/reference/hot-keys.md"),
            include_str!("../../../../docs/reference/replicas.md"),
            include_str!("../../../../docs/reference/regions.md")
        );
        let other_spellings = ["Pool", "PrefixPolicyRoute"];
        for name in super::ALL.iter().map(|route| route.name).filter(|name| !other_spellings.contains(name)) {
            assert!(manual.contains(&format!("\"{name}")), "{name} has no example");
        }
    }
}
