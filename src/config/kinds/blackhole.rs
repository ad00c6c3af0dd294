//! The settings of `BlackholeRoute`.

use super::kind::{Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;
use crate::config::item::Item;

/// Diverts a request when, for every rule whose field it has, one condition holds.
#[derive(Clone, Debug)]
pub struct Blackhole {
    pub child: NodeId,
    pub blackhole: NodeId,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rule {
    /// On the full key.
    Key(Vec<Condition<String>>),
    Flags(Vec<Condition<i64>>),
    Exptime(Vec<Condition<i64>>),
    Delta(Vec<Condition<i64>>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition<T> {
    Equals(T),
    NotEquals(T),
}

impl Kind for Blackhole {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let rules = fields.required("policies", |policies| Fields::read(policies, rules));
        Blackhole {
            child: routes.child(fields, "default"),
            blackhole: routes.child_or_null(fields, "blackhole_child"),
            rules: rules.unwrap_or_default(),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child, self.blackhole]
    }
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
