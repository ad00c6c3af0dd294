//! Routes that choose a child by the command.

use super::{Builder, Fields, Item, Routes};
use crate::config::Node;
use crate::config::node::OperationSelector;
use crate::protocol::Op::{self, *};

const READS: &[Op] = &[Get, Gets, Gat, Gats, Metaget, LeaseGet];

pub fn by_name(builder: &mut Builder, fields: &Fields) -> Node {
    let single = Op::ALL.iter().filter(|op| !op.is_meta()).map(|op| (op.name(), std::slice::from_ref(op)));
    // mcrouter takes these two, though neither command ever enters a route.
    let names: Vec<_> = single.chain([("flushall", &[][..]), ("flushre", &[])]).collect();
    selector(builder, fields, "operation_policies", "operation", &names)
}

pub fn by_group(builder: &mut Builder, fields: &Fields) -> Node {
    const GROUPS: [(&str, &[Op]); 4] = [
        ("get_like", READS),
        ("update_like", &[Set, Add, Replace, Append, Prepend, Cas, LeaseSet]),
        ("delete_like", &[Delete]),
        ("arithmetic_like", &[Incr, Decr]),
    ];
    selector(builder, fields, "routing_group_policies", "group", &GROUPS)
}

fn selector(
    builder: &mut Builder,
    fields: &Fields,
    policies: &'static str,
    what: &str,
    names: &[(&str, &[Op])],
) -> Node {
    fields.require_one_of(&[policies, "default_policy"]);
    let default = builder.optional_child(fields, "default_policy");
    let mut table = Box::new(Op::ALL.map(|op| default.filter(|_| !op.is_meta())));
    for policy in fields.optional(policies, Item::entries).unwrap_or_default() {
        let child = builder.one(&policy.value);
        for &operation in policy.key.choice(what, names).unwrap_or_default() {
            table[operation as usize] = Some(child);
        }
    }
    let fallbacks = READS.iter().map(|&read| (read, Get)).chain([(Touch, Set)]);
    for (operation, follows) in fallbacks {
        table[operation as usize] = table[operation as usize].or(table[follows as usize]);
    }
    Node::OperationSelector(OperationSelector { table })
}
