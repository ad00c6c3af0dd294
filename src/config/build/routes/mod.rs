//! The table of route types, and how each is read.

mod children;
mod choice;
mod control;
mod exptime;
mod failover;
mod failover_policy;
mod hash;
mod hash_fields;
mod operation;
mod placement;
mod pool;
mod replica;
mod salted_failover;
mod shadow;

use std::sync::LazyLock;

use super::builder::Builder;
use crate::config::fields::Fields;
use crate::config::item::Item;
use crate::config::kinds::kind::{Kind, Routes};
use crate::config::node::{self, All, AllMode};
use crate::config::{Node, NodeId, with_kinds};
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

/// The types that are built from the nodes of others.
#[rustfmt::skip]
static COMPOSED: &[RouteType] = {
    use Shorthand::{Bare, Needs, Never, Takes};
    const CHILDREN: Shorthand = Needs("children");
    &[
        row("AllAsyncRoute", CHILDREN, Form::Node(all_async)),
        row("AllFastestRoute", CHILDREN, Form::Over(|b, f, c| to_all(b, f, c, AllMode::Fastest))),
        row("AllInitialRoute", CHILDREN, Form::Over(|b, f, c| to_all(b, f, c, AllMode::Initial))),
        row("AllMajorityRoute", CHILDREN, Form::Over(|b, f, c| to_all(b, f, c, AllMode::Majority))),
        row("AllSyncRoute", CHILDREN, Form::Over(|b, f, c| to_all(b, f, c, AllMode::Sync))),
        row("DevNullRoute", Bare, Form::Node(|_, _| Node::DevNull)),
        row("ErrorRoute", Takes("response"), Form::Node(control::error)),
        row("FailoverRoute", CHILDREN, Form::Over(failover::plain)),
        row("FailoverWithExptimeRoute", Never, Form::Route(failover::with_exptime)),
        row("GutterRoute", Never, Form::Node(failover::gutter)),
        row("HashRoute", CHILDREN, Form::Route(hash::route)),
        row("HostIdRoute", CHILDREN, Form::Over(choice::host_id)),
        row("LatestRoute", CHILDREN, Form::Over(failover::latest)),
        row("LoadBalancerRoute", CHILDREN, Form::Over(choice::load_balancer)),
        row("LoggingRoute", Takes("target"), Form::Node(control::logging)),
        row("MissFailoverRoute", CHILDREN, Form::Over(failover::on_miss)),
        row("ModifyExptimeRoute", Never, Form::Route(exptime::route)),
        row("NullRoute", Bare, Form::Node(|_, _| Node::Null)),
        row("OperationSelectorRoute", Never, Form::Node(operation::by_name)),
        row("Pool", Needs("name"), Form::List(pool::servers)),
        row("PoolRoute", Needs("pool"), Form::Route(pool::route)),
        row("PrefixPolicyRoute", Never, Form::Node(operation::by_name)),
        row("RandomRoute", CHILDREN, Form::Over(choice::random)),
        row("ReplicaRoute", CHILDREN, Form::Over(replica::route)),
        row("RoutingGroupRoute", Never, Form::Node(operation::by_group)),
        row("SaltedFailoverRoute", Never, Form::Route(salted_failover::route)),
        row("ShadowRoute", Never, Form::List(shadow::route)),
    ]
};

macro_rules! rows {
    ($($file:ident::$kind:ident,)*) => {
        vec![$(row(
            concat!(stringify!($kind), "Route"),
            node::$kind::shorthand().map_or(Shorthand::Never, Shorthand::Needs),
            Form::Node(|builder, fields| Node::$kind(Kind::read(fields, builder))),
        ),)*]
    };
}

pub fn all() -> impl Iterator<Item = &'static RouteType> {
    static KINDS: LazyLock<Vec<RouteType>> = LazyLock::new(|| with_kinds!(rows));
    COMPOSED.iter().chain(KINDS.iter())
}

/// mcrouter's route types that need Meta's own services.
pub const NOT_BUILT: &[&str] = &[
    "AxonLogRoute",
    "CarbonLookasideRoute",
    "ClientCompatibilityRoute",
    "CollectionRoute",
    "DistributionRoute",
    "EagerShardSelectionRoute",
    "McBucketRoute",
    "McRefillRoute",
    "SRRoute",
    "SetDistributionTargetRoute",
    "ShardSelectionRoute",
];

pub fn find(name: &str) -> Option<&'static RouteType> {
    all().find(|route| route.name == name)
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

fn to_all(b: &mut Builder, fields: &Fields, children: Vec<NodeId>, mode: AllMode) -> Option<NodeId> {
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
        let manual = include_str!("../../../../docs/reference/routes.md");
        let other_spellings = ["Pool", "PrefixPolicyRoute"];
        for name in super::all().map(|route| route.name).filter(|name| !other_spellings.contains(name)) {
            assert!(manual.contains(&format!("\"{name}")), "{name} has no example");
        }
    }
}
