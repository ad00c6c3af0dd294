//! A key's paths, drawn for a person.

use std::fmt::Write;

use indexmap::IndexMap;

use super::handle::When;
use super::path::Path;
use super::router::Router;
use super::table;
use crate::config::{Node, Plan};
use crate::protocol::{Key, Op};

impl Router {
    /// For each listener, one tree for each group of commands that take the same path.
    pub fn explain(&self, key: &Key) -> String {
        let (plan, mut out) = (self.plan(), String::new());
        for (listener, name, _) in plan.entrances() {
            let mut groups: IndexMap<String, Vec<&str>> = IndexMap::new();
            for op in Op::routed() {
                let (path, mut tree) = (self.path(listener, op, key.clone()), String::new());
                // The top of a path is drawn only if a flag has asked for it.
                match plan[path.node] {
                    Node::Logging(_) => draw(&plan, &[path], key, "", &mut tree),
                    _ => draw_children(&plan, &path, "", &mut tree),
                }
                groups.entry(tree).or_default().push(op.name());
            }
            if listener > 0 {
                writeln!(out, "== Listener {name:?} ==\n").ok();
            }
            out.extend(groups.iter().map(|(tree, commands)| format!("{}\n{tree}\n", commands.join(", "))));
        }
        out
    }
}

fn draw_children(plan: &Plan, parent: &Path, indent: &str, out: &mut String) {
    let ends_here = table::ask(&plan[parent.node], |route| route.ends_path());
    if parent.next.is_empty() && !ends_here {
        writeln!(out, "{indent}└─ no route").ok();
    }
    draw(plan, &parent.next, &parent.key, indent, out);
}

/// `above` is the key as it comes to these paths.
fn draw(plan: &Plan, paths: &[Path], above: &Key, indent: &str, out: &mut String) {
    for (index, path) in paths.iter().enumerate() {
        let (branch, deeper) = if index + 1 == paths.len() { ("└─", "   ") } else { ("├─", "│  ") };
        let when = match path.when {
            When::Always => "",
            When::Sometimes => "sometimes: ",
            When::AfterFailure => "on failure: ",
            When::AfterMiss => "on a miss: ",
            When::Outdated => "an old copy is deleted: ",
            When::Background => "in the background: ",
        };
        let key = if path.key == *above { String::new() } else { format!(", as {:?}", path.key) };
        let state = if path.server.as_ref().is_some_and(|(_, up)| !up) { ", out" } else { "" };
        writeln!(out, "{indent}{branch} {when}{}{state}{key}", plan.label(path.node)).ok();
        draw_children(plan, path, &format!("{indent}{deeper}"), out);
    }
}
