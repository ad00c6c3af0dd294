//! The top of the document: its sections, routing prefixes and key prefixes.

use indexmap::IndexMap;

use super::builder::Builder;
use super::listeners;
use crate::config::fields::Fields;
use crate::config::item::Item;
use crate::config::json::{Json, Value};
use crate::config::kinds::kind::Routes;
use crate::config::node::{BigValue, Listeners, PrefixSelector, Root};
use crate::config::{Node, NodeId, RoutingPrefix, ServerId};

/// Each holds the whole of the shared journal.
const MAX_SHARED: usize = 3;

type Aliases = IndexMap<RoutingPrefix, NodeId>;

impl Builder<'_> {
    pub(super) fn document(&mut self, document: &Item) -> Option<NodeId> {
        Fields::read(document, |fields| {
            fields.accept(&["macros"]);
            fields.warn_if_unread("consts", r#"define constants in "macros", with "constDef""#);
            let pools = fields.optional("pools", Item::entries).unwrap_or_default();
            self.pool_definitions = pools.into_iter().map(|e| (e.name, e.value)).collect();
            if let Some(section) = fields.get("named_handles") {
                self.named_handles(section);
            }
            let big_values = fields.optional("routing_options", allows_big_values);
            let mut top = |fields: &Fields| self.root(fields).map(|root| self.with_flags(fields, root, big_values));
            let listeners = fields.optional("listeners", |section| listeners::read(section, &mut top));
            let has_listeners =
                fields.get("listeners").and_then(|all| all.json.as_object()).is_some_and(|all| !all.is_empty());
            let of_flags =
                if has_listeners && !fields.has("route") && !fields.has("routes") { None } else { top(fields) };
            self.shared_journal = fields.optional("shared_journal", |name| self.shared_pool(name)).unwrap_or_default();
            self.socket_access = listeners::socket_access(fields);
            let named;
            (self.listeners, named) = listeners.into_iter().flatten().unzip();
            if has_listeners {
                Some(self.add(document, Node::Listeners(Listeners { of_flags, named })))
            } else {
                of_flags
            }
        })
    }

    /// The routes that the command line puts over a root.
    fn with_flags(&mut self, fields: &Fields, mut root: NodeId, big_values: Option<bool>) -> NodeId {
        if self.settings.big_value_threshold > 0 && big_values != Some(false) {
            let node = Node::BigValue(BigValue {
                child: root,
                threshold: self.settings.big_value_threshold,
                batch_size: self.settings.big_value_batch_size,
                hide_reply_flag: self.settings.big_value_hide_reply_flag,
            });
            root = self.add(&fields.item, node);
        }
        if self.settings.logging_route { self.add(&fields.item, Node::Logging(root)) } else { root }
    }

    /// Every sidecar takes the same members of a pool that DNS has made too large.
    fn shared_pool(&mut self, name: &Item) -> Option<Vec<ServerId>> {
        let pool = self.pool(name)?;
        let mut servers = pool.servers.clone();
        servers.sort_by_key(|id| &self.servers[id.0].address);
        servers.dedup();
        if servers.is_empty() || servers.len() > MAX_SHARED && !pool.discovers {
            let count = servers.len();
            name.error(format!(
                "a shared journal takes 1 to {MAX_SHARED} servers, and the pool {:?} has {count}",
                pool.name
            ));
        }
        servers.truncate(MAX_SHARED);
        Some(servers)
    }

    fn root(&mut self, fields: &Fields) -> Option<NodeId> {
        let default = self.settings.route_prefix.clone();
        fields.require_one_of(&["route", "routes"]);
        let single = fields.get("route").map(|route| self.top_route(route));
        let aliases = match (single, fields.get("routes")) {
            (None, None) => return None,
            (Some(route), None) => Aliases::from([(default.clone(), route)]),
            (Some(_), Some(routes)) => {
                routes.error(r#"a file has "route" or "routes", not both"#);
                return None;
            }
            (None, Some(routes)) => {
                let mut aliases = self.routes(routes)?;
                let Some(index) = aliases.get_index_of(&default) else {
                    routes.error(format!(
                        "no route has the default prefix {default}; add that alias or set --route-prefix"
                    ));
                    return None;
                };
                aliases.move_index(index, 0);
                aliases
            }
        };
        let root = Root { aliases: aliases.into_iter().collect(), has_routes: single.is_none() };
        Some(self.add(&fields.item, Node::Root(root)))
    }

    fn routes(&mut self, routes: &Item) -> Option<Aliases> {
        let groups = match routes.json.value() {
            Value::Array(_) => routes.array_of(|entry| {
                Fields::read(entry, |fields| {
                    let aliases = fields.required("aliases", |list| list.array_of(alias));
                    aliases.zip(fields.required("route", |route| Some(self.top_route(route))))
                })
            }),
            Value::Object(_) => {
                let groups: Vec<_> = (routes.entries()?.iter())
                    .map(|e| alias(&e.key).map(|a| vec![a]).zip(Some(self.top_route(&e.value))))
                    .collect();
                groups.into_iter().collect()
            }
            _ => routes.expect(None, "an array or an object"),
        };
        let pairs = |(aliases, route): (Vec<_>, _)| aliases.into_iter().map(move |a| (a, route));
        Some(groups?.into_iter().flat_map(pairs).collect())
    }

    fn top_route(&mut self, item: &Item) -> NodeId {
        let kind = item.json.get("type").and_then(Json::as_str);
        if kind.is_none_or(|kind| &**kind != "PrefixSelectorRoute") {
            return self.one(item);
        }
        let selector = Fields::read(item, |fields| {
            fields.accept(&["type", "name"]);
            fields.require_one_of(&["policies", "wildcard"]);
            let policies = fields.optional("policies", Item::entries).unwrap_or_default();
            let policies = (policies.iter()).map(|e| (e.name.to_string(), self.one(&e.value)));
            Some(Node::PrefixSelector(PrefixSelector {
                policies: policies.collect(),
                wildcard: self.optional_child(fields, "wildcard"),
            }))
        });
        self.add(item, selector.unwrap_or(Node::Null))
    }
}

fn alias(item: &Item) -> Option<RoutingPrefix> {
    item.string()?.parse().map_err(|why| item.error(why)).ok()
}

/// The other options are Meta's own, and change nothing outside it.
fn allows_big_values(options: &Item) -> Option<bool> {
    Some(Fields::of(options)?.flag("enable_global_big_value_route", true))
}
