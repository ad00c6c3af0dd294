//! The top of the tree: a key's routing prefix, `/region/cluster/`, picks one route or several.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::node::{self, AllMode};
use crate::config::{Node, NodeId, RoutingPrefix};
use crate::protocol::{Cause, Failure, Key, PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{FirstServer, Handle, Hop, Route, When};
use crate::route::parts::fan_out::fan_out;

const NO_ROUTE: Failure = Failure::fixed(Cause::NoRoute, "no route matches the key's routing prefix");

struct Root {
    /// The default comes first.
    aliases: Vec<Alias>,
    has_routes: bool,
    context: Rc<Context>,
}

struct Alias {
    prefix: RoutingPrefix,
    route: Handle,
    is_selector: bool,
}

impl Blueprint for node::Root {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        let alias = |(prefix, id): &(RoutingPrefix, _)| Alias {
            prefix: prefix.clone(),
            route: builder.child(*id),
            is_selector: matches!(builder.plan[*id], Node::PrefixSelector(_)),
        };
        Rc::new(Root {
            aliases: self.aliases.iter().map(alias).collect(),
            has_routes: self.has_routes,
            context: builder.context.clone(),
        })
    }

    fn has_second_step(&self) -> bool {
        self.aliases.len() > 1
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl Root {
    fn matching(&self, prefix: &[u8]) -> Vec<&Alias> {
        let like = |pattern: &[u8]| -> Vec<&Alias> {
            self.aliases.iter().filter(|alias| matches(pattern, alias.prefix.as_str().as_bytes())).collect()
        };
        let mut aliases = like(prefix);
        if aliases.is_empty() && !prefix.contains(&b'*') {
            let region = prefix.split(|&byte| byte == b'/').nth(1).unwrap_or_default();
            aliases = like(&[b"/", region, b"/fallback/"].concat());
        }
        aliases
    }

    /// The distinct routes for a key that has a prefix, and the request with that taken off.
    fn targets(&self, request: &Rc<Request>, prefix: &[u8], rest: &[u8]) -> (Vec<Handle>, Rc<Request>) {
        let to_default = self.context.settings.invalid_route_to_default;
        let aliases = self.matching(prefix);
        if aliases.is_empty() && !self.has_routes && !prefix.contains(&b'*') && !to_default {
            // Just a key with slashes in it.
            return (vec![self.aliases[0].route.clone()], request.clone());
        }
        let request = Rc::new(Request { prefix: Some(prefix.into()), ..request.with_key(Key::new(rest)) });
        let mut targets: Vec<Handle> = Vec::new();
        for alias in aliases {
            let target = match alias.is_selector {
                true => alias.route.route.hops(&request).pop().map(|hop| hop.child),
                false => Some(alias.route.clone()),
            };
            targets.extend(target.filter(|target| targets.iter().all(|other| other.id != target.id)));
        }
        if targets.is_empty() && to_default {
            targets.push(self.aliases[0].route.clone());
        }
        (targets, request)
    }

    fn is_barred(&self, request: &Request) -> bool {
        self.context.settings.allow_only_gets && !request.op.is_read()
    }

    #[inline(never)]
    fn send_by_prefix(&self, request: Rc<Request>, to: ReplyTo) {
        if self.is_barred(&request) {
            return to.send(request.default_reply());
        }
        let Some((prefix, rest)) = request.key.split_prefix() else {
            return self.aliases[0].route.send(request, to);
        };
        let (targets, request) = self.targets(&request, prefix, rest);
        match &targets[..] {
            [] => to.send(NO_ROUTE.into()),
            [target] => target.send(request, to),
            _ => fan_out(
                &self.context,
                AllMode::Initial,
                targets.into_iter().map(|target| (target, request.clone())),
                to,
            ),
        }
    }
}

impl Route for Root {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if request.key.starts_with(b"/") || self.is_barred(&request) {
            return self.send_by_prefix(request, to);
        }
        self.aliases[0].route.send(request, to);
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        if read.key.starts_with(b"/") { None } else { self.aliases[0].route.route.first_server(read, client) }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        if self.is_barred(request) {
            return Vec::new();
        }
        let Some((prefix, rest)) = request.key.split_prefix() else {
            return self.aliases[0].route.only_hop(request);
        };
        let (targets, request) = self.targets(request, prefix, rest);
        When::Background.after_first(&targets, &request)
    }
}

/// `*` stands for any run of bytes other than `/`.
fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut at, mut next, mut retry) = (0, 0, None);
    while next < text.len() {
        match (pattern.get(at), retry) {
            (Some(b'*'), _) => (at, retry) = (at + 1, Some((at + 1, next))),
            (Some(&byte), _) if byte == text[next] => (at, next) = (at + 1, next + 1),
            (_, Some((after_star, skipped))) if text[skipped] != b'/' => {
                (at, next, retry) = (after_star, skipped + 1, Some((after_star, skipped + 1)));
            }
            _ => return false,
        }
    }
    pattern[at..].iter().all(|&byte| byte == b'*')
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_matches_within_one_part() {
        for pattern in ["/*/*/", "/us/*/", "/u*/*1/", "/*s*/c*c1/", "/us/cc1/"] {
            assert!(matches(pattern.as_bytes(), b"/us/cc1/"), "{pattern}");
        }
        for pattern in ["/*/", "/eu/*/", "/*/*2/", "/u*1//", "/us/cc/"] {
            assert!(!matches(pattern.as_bytes(), b"/us/cc1/"), "{pattern}");
        }
    }
}
