//! Whole route files, through [`load`].

mod files;
mod limits;
mod pools;
mod problems;
mod routes;

use serde_json::{Value, json};

use super::*;

/// A file with this route, over pools `a` (ports 1 to 3), `b` (4 and 5) and `c` (6).
fn file(route: Value) -> Value {
    let pool = |ports: &[u16]| json!({"servers": ports.iter().map(|port| format!("h:{port}")).collect::<Vec<_>>()});
    json!({"pools": {"a": pool(&[1, 2, 3]), "b": pool(&[4, 5]), "c": pool(&[6])}, "route": route})
}

fn load_with(file: &Value, settings: &Settings) -> Result<Plan, Problems> {
    load(&Source::Text(file.to_string()), None, settings)
}

#[track_caller]
fn plan(file: &Value) -> Plan {
    load_with(file, &Settings::default()).unwrap()
}

#[track_caller]
fn errors(file: &Value) -> Vec<String> {
    messages(&load_with(file, &Settings::default()).unwrap_err().errors)
}

fn messages(problems: &[Problem]) -> Vec<String> {
    let message = |problem: &Problem| format!("{}: {}", problem.path, problem.message);
    problems.iter().map(message).collect()
}

/// The default prefix's route.
fn top(plan: &Plan) -> NodeId {
    plan[plan.root].children()[0]
}

/// The tree under a node, as in `Failover(h:1 Null)`.
fn outline(plan: &Plan, id: NodeId) -> String {
    let name = plan[id].name().trim_end_matches("Route");
    let children = plan[id].children().into_iter();
    let children: Vec<_> = children.map(|child| outline(plan, child)).collect();
    match plan[id] {
        Node::Server { server, .. } => plan[server].address.to_string(),
        _ if children.is_empty() => name.into(),
        _ => format!("{name}({})", children.join(" ")),
    }
}

#[track_caller]
fn outline_of(route: Value) -> String {
    let plan = plan(&file(route));
    outline(&plan, top(&plan))
}

#[test]
fn a_plan_can_be_shared_between_workers() {
    fn shareable<T: Send + Sync>() {}
    shareable::<Plan>();
}

#[test]
fn servers_on_the_command_line_make_a_pool_with_a_gutter() {
    let servers = ["h:1", "[fe80::1%eth0]:2", "h:3"].map(|text| text.parse().unwrap());
    let outline_for = |gutter| {
        let plan = load(&from_servers(&servers[..2], gutter, &[]), None, &Settings::default()).unwrap();
        outline(&plan, top(&plan))
    };
    assert_eq!(outline_for(&[]), "Pool(h:1 [fe80::1%eth0]:2)");
    assert_eq!(outline_for(&servers[2..]), "Gutter(Pool(h:1 [fe80::1%eth0]:2) h:3)");
}
