//! Pools: finding one's definition, inheritance, timeouts and its servers.

use std::collections::HashSet;
use std::rc::Rc;
use std::time::Duration;

use super::builder::{Builder, BuiltPool, MAX_NESTING};
use super::down_limit;
use crate::config::fields::Fields;
use crate::config::files::Purpose;
use crate::config::item::Item;
use crate::config::json::Value;
use crate::config::report::suggestion;
use crate::config::{Address, Discovery, Node, NodeId, PoolId, ResizeTimes, ServerId};

/// A pool's slot, before the pool has the number that its leaves need.
enum Slot {
    Server(ServerId, usize, Item),
    Route(NodeId),
}

impl Builder<'_> {
    /// The pool that `item` names or defines, built on first use.
    pub(super) fn pool(&mut self, item: &Item) -> Option<Rc<BuiltPool>> {
        let name = match item.json.value() {
            Value::String(name) => name.clone(),
            Value::Object(_) => {
                let name = Fields::of(item)?.required("name", Item::string)?;
                let known = self.pool_definitions.entry(name.clone());
                known.or_insert_with(|| item.clone());
                name
            }
            _ => return item.expect(None, "a pool's name or definition"),
        };
        if let Some(built) = self.pools.get(&name) {
            return Some(built.clone());
        }
        if self.open_pools.contains(&name) {
            item.error(format!("the pool {name:?} contains itself"));
            return None;
        }
        let fields = self.inherited_fields(item, &name)?;
        self.open_pools.push(name.clone());
        let pool = self.build_pool(name.clone(), &fields).map(Rc::new);
        self.open_pools.pop();
        fields.warn_of_unknown();
        self.pools.insert(name, pool.clone()?);
        pool
    }

    fn inherited_fields(&mut self, item: &Item, name: &Rc<str>) -> Option<Fields> {
        let mut fields = self.own_fields(item, name)?;
        let mut chain = vec![name.clone()];
        let mut next = fields.get("inherit").cloned();
        while let Some(reference) = next {
            let name = reference.string()?;
            let repeated = chain.contains(&name);
            chain.push(name.clone());
            if repeated {
                reference.error(format!("pools inherit in a circle: {}", chain.join(", ")));
                return None;
            }
            if chain.len() > MAX_NESTING {
                reference.error(format!("pools inherit more than {MAX_NESTING} deep"));
                return None;
            }
            let parent = self.own_fields(&reference, &name)?;
            next = parent.get("inherit").cloned();
            fields.inherit(parent);
        }
        Some(fields)
    }

    fn own_fields(&mut self, reference: &Item, name: &str) -> Option<Fields> {
        let definition = match (self.pool_definitions.get(name), name.starts_with("file:")) {
            (Some(definition), _) => definition.clone(),
            (None, true) => self.pool_file(reference, name)?,
            (None, false) => {
                let hint = suggestion(name, self.pool_definitions.keys().map(|name| &**name));
                reference.error(format!("no pool named {name:?}{hint}"));
                self.spend(reference, self.pool_definitions.len() / 100);
                return None;
            }
        };
        self.spend(reference, definition.json.as_object().map_or(0, |o| o.len()))?;
        Fields::of(&definition)
    }

    fn pool_file(&mut self, reference: &Item, name: &str) -> Option<Item> {
        let path = self.files.resolve(name);
        let (place, trail) = (reference.place(), &reference.trail);
        let json = self.files.load(&path, Purpose::Pool);
        let json = json.map_err(|error| self.report.add_read_error(place, trail, &path, error));
        let definition = Item::new(json.ok()?, self.report);
        if definition.json.get("inherit").is_some() {
            definition.error("a pool in a file of its own cannot inherit");
            return None;
        }
        Some(definition)
    }

    fn build_pool(&mut self, name: Rc<str>, fields: &Fields) -> Option<BuiltPool> {
        check_unused(fields);
        let keep_routing_prefix = fields.flag("keep_routing_prefix", false);
        let (weights, tags) = (fields.get("weights").cloned(), fields.get("tags").cloned());
        let error_on_empty = fields.flag("error_on_empty", true);
        let (slots, discovers) = self.slots(fields)?;
        let resize = fields.optional("resize", |item| {
            let times = resize_times(item)?;
            if slots.iter().any(|slot| matches!(slot, Slot::Route(_))) {
                item.error("only a pool of addresses can be resized, and this one holds a route");
                return None;
            }
            Some(times)
        });
        let down_limit = fields.optional("tko_tracker", |item| {
            self.tolerating("any number of servers can be marked down", |_| down_limit::read(item, slots.len()))
        });
        let domains = fields.get("failure_domains").and_then(|list| list.json.as_array());
        let pool = PoolId(self.pools.len());
        let mut servers = Vec::new();
        let slots = slots.into_iter().map(|slot| match slot {
            Slot::Route(route) => route,
            Slot::Server(server, index, origin) => {
                servers.push(server);
                if let Some(domain) = domains.and_then(|domains| domains.get(index)) {
                    self.failure_domains
                        .insert(self.servers[server.0].address.to_string(), domain.to_serde().to_string());
                }
                self.add(&origin, self.leaf(server, pool, index, keep_routing_prefix))
            }
        });
        Some(BuiltPool {
            slots: slots.collect(),
            name,
            weights,
            tags,
            error_on_empty,
            discovers,
            resize,
            down_limit,
            servers,
        })
    }

    pub(super) fn leaf(&self, server: ServerId, pool: PoolId, index: usize, keep_routing_prefix: bool) -> Node {
        // Nothing could be delivered to a server that has no address.
        let has_address = !self.is_unresolved(server);
        Node::Server {
            server,
            pool,
            index,
            keep_routing_prefix,
            journal: has_address && !self.settings.asynclog_disabled,
        }
    }

    pub(super) fn is_unresolved(&self, server: ServerId) -> bool {
        matches!(self.servers[server.0].address, Address::Unresolved(_))
    }

    fn slots(&mut self, fields: &Fields) -> Option<(Vec<Slot>, bool)> {
        let transport = self.transport(fields, self.timeouts(fields));
        let port = |name| fields.optional(name, |port| port.integer(1..=u16::MAX));
        let port = port("port_override_cross_dc").or(port("port_override"));
        let fanout = fields.optional("additional_fanout", |n| n.integer(0..=32_767_usize));
        let copies = 1 + fanout.unwrap_or(0);
        let entries = fields.required("servers", Item::array)?;
        self.spend(&fields.item, entries.len().saturating_mul(copies))?;
        let (mut slots, mut discovers) = (Vec::new(), false);
        let mut present: HashSet<Address> = HashSet::new();
        for entry in &entries {
            let text = entry.json.as_str();
            let members = match (text, entry.json.value()) {
                (Some(text), _) => self.members(entry, text, port, &transport),
                (_, Value::Object(_)) => {
                    slots.push(Slot::Route(self.one(entry)));
                    continue;
                }
                _ => entry.expect(None, "an address or a route object"),
            };
            let Some(members) = members else {
                slots.push(Slot::Route(self.stand_in(entry)));
                continue;
            };
            let discovered = text.is_some_and(|text| Discovery::parse(text).is_some());
            discovers |= discovered;
            for member in members {
                if !present.insert(member.address.clone()) && discovered {
                    continue;
                }
                let (server, _) = self.servers.insert_full(member);
                let index = slots.len() / copies;
                slots.extend((0..copies).map(|_| Slot::Server(ServerId(server), index, entry.clone())));
            }
        }
        Some((slots, discovers))
    }

    /// For requests, and for connecting.
    fn timeouts(&self, fields: &Fields) -> (Duration, Duration) {
        let (settings, here) = (self.settings, &self.settings.route_prefix);
        let region = fields.optional("region", Item::string);
        let by_distance = match region.zip(fields.optional("cluster", Item::string)) {
            Some((region, _)) if &*region != here.region() => settings.cross_region_timeout,
            Some((_, cluster)) if &*cluster != here.cluster() => settings.cross_cluster_timeout,
            Some(_) => settings.within_cluster_timeout,
            None => None,
        };
        let own = fields.optional("server_timeout", |ms| ms.milliseconds(1));
        let own = own.unwrap_or(settings.server_timeout);
        let timeout = by_distance.unwrap_or(own);
        let connect = fields.optional("connect_timeout", |ms| ms.milliseconds(1));
        (timeout, connect.unwrap_or(own).min(timeout))
    }
}

fn resize_times(item: &Item) -> Option<ResizeTimes> {
    let read = |fields: &Fields| {
        let seconds = |name, usual| fields.optional(name, |item| item.integer(0..=86_400_u64)).unwrap_or(usual);
        let skew = seconds("skew", 120).max(1);
        Some(ResizeTimes { skew: Duration::from_secs(skew), warm: Duration::from_secs(seconds("warm", 300).max(skew)) })
    };
    match item.unquoted().value() {
        Value::Bool(is_on) => read(&Fields::none(item)).filter(|_| *is_on),
        Value::Object(_) => Fields::read(item, read),
        _ => item.expect(None, r#"true, false, or an object with "skew" and "warm""#),
    }
}

/// Fields that change little or nothing here, checked so that a file means the same to mcrouter.
fn check_unused(fields: &Fields) {
    fields.accept(&["name", "type", "qos", "port_override_within_dc", "services"]);
    fields.accept(&["disable_request_deadline_check", "service_id_override"]);
    fields.flag("enable_compression", false);
    fields.warn_if_unread("hash", "it belongs on the PoolRoute that uses this pool");
    let servers = fields.get("servers").and_then(|s| s.json.as_array());
    for name in ["hostnames", "failure_domains"] {
        fields.optional(name, |list| {
            let length = list.expect(list.json.as_array(), "an array")?.len();
            (length != servers?.len()).then(|| list.error("needs one entry for each server"))
        });
    }
}
