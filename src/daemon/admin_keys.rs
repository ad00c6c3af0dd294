//! mcrouter's `get __mcrouter__.<name>` keys, which ask the proxy about itself.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::proxy::Proxy;
use crate::backend::ReplyTo;
use crate::config::node::ExptimeAction;
use crate::config::{Address, Node, Plan, PoolId, ServerId, SourceFile};
use crate::logging;
use crate::protocol::client::VERSION;
use crate::protocol::{Item, Key, Op, Origin, Reply, Request, unix_now};
use crate::route::{Path, Router};

pub const PREFIX: &[u8] = b"__mcrouter__.";

#[inline]
pub fn is_one(request: &Request) -> bool {
    request.key.starts_with(PREFIX) && request.routed_as == Op::Get && !request.op.is_meta()
}

/// Always a hit. A failure is a value that starts with `ERROR:`.
#[cold]
#[inline(never)]
pub fn answer(request: &Request, proxy: &Proxy, router: &Router, to: ReplyTo) {
    let name = &request.key[PREFIX.len()..];
    let (name, argument) = match memchr::memchr(b'(', name).zip(name.strip_suffix(b")")) {
        Some((open, call)) => (&name[..open], Some(&call[open + 1..])),
        None => (name, None),
    };
    let listener = Origin::listener_of(request.origin.client);
    let value = value(&String::from_utf8_lossy(name), argument, listener, proxy, router)
        .unwrap_or_else(|error| format!("ERROR: {error}"));
    to.send(Reply::Hit(Item::new(value, 0, 0)));
}

fn value(
    name: &str,
    argument: Option<&[u8]>,
    listener: usize,
    proxy: &Proxy,
    router: &Router,
) -> Result<String, String> {
    let (plan, options) = (router.plan(), &proxy.options);
    let pretty = |mut value: Value| {
        value.sort_all_objects();
        format!("{value:#}")
    };
    Ok(match (name, argument.map(String::from_utf8_lossy).as_deref()) {
        ("version", _) => VERSION.into(),
        ("config_age", _) => unix_now().saturating_sub(proxy.reloads().last_success).to_string(),
        ("config_file", _) => plan.sources.file.as_ref().ok_or("no config file found!")?.display().to_string(),
        ("config_md5_digest", _) => plan.sources.md5.clone(),
        ("config_sources_info", _) => pretty(sources(&plan)),
        ("preprocessed_config", _) => pretty(plan.preprocessed.clone()),
        ("global_params", _) => pretty(options.config.global_params().into()),
        ("hostid", _) => options.config.host_id.to_string(),
        ("options", None) => {
            options.flags.iter().map(|(name, value)| format!("{name} {value}")).collect::<Vec<_>>().join("\n")
        }
        ("options", Some(wanted)) => {
            let flag = options.flags.iter().find(|(name, _)| name == wanted);
            flag.ok_or_else(|| format!("options: option {wanted} not found"))?.1.clone()
        }
        ("verbosity", None) => logging::verbosity().to_string(),
        ("verbosity", Some(_)) if !options.allow_verbosity => {
            return Err("verbosity: clients may not set it; start the proxy with --enable-verbosity-cmd".into());
        }
        ("verbosity", Some(level)) => {
            let level = level.parse().map_err(|_| "verbosity: expected a number from 0 to 255")?;
            format!("{} -> {level}", logging::set_verbosity(level))
        }
        ("route", _) => {
            let mut servers = Vec::new();
            path(name, argument, listener, router)?.servers(&mut servers);
            servers
                .iter()
                .filter_map(|server| Some(host_and_port(&server.parse().ok()?)))
                .collect::<Vec<_>>()
                .join("\r\n")
        }
        ("route_handles", _) => {
            let mut lines = vec!["proxy".to_owned()];
            handles(&plan, &path(name, argument, listener, router)?, 1, &mut lines);
            lines.join("\n")
        }
        ("pools", _) => pretty(pools(&plan)),
        ("failure_domains", Some(pool)) if plan.pools.iter().any(|each| each.name == pool) => "{}".into(),
        ("failure_domains", _) => return Err("failure_domains: no such pool".into()),
        ("get_bucket", _) => String::new(),
        _ => return Err(format!("unknown command: {name}")),
    })
}

fn path(name: &str, argument: Option<&[u8]>, listener: usize, router: &Router) -> Result<Path, String> {
    let argument = argument.unwrap_or_default();
    let comma = memchr::memchr(b',', argument).ok_or_else(|| format!("{name}: 2 args expected"))?;
    let op = Op::from_name(&argument[..comma])
        .ok_or_else(|| format!("{name}: unknown op {}", argument[..comma].escape_ascii()))?;
    Ok(router.path(listener, op, Key::new(&argument[comma + 1..])))
}

fn sources(plan: &Plan) -> Value {
    let mut info = json!({"mcrouter_config": plan.sources.md5});
    if let Some(file) = &plan.sources.file {
        info["config_file"] = file.display().to_string().into();
    }
    for (name, files) in [("config_import", &plan.sources.imports), ("pools", &plan.sources.pools)] {
        for SourceFile { path, md5 } in files {
            info[name][path.display().to_string()] = md5.as_str().into();
        }
    }
    info
}

fn pools(plan: &Plan) -> Value {
    let mut pools: BTreeMap<&str, BTreeMap<usize, String>> =
        plan.pools.iter().map(|pool| (&*pool.name, BTreeMap::new())).collect();
    for node in &plan.nodes {
        if let &Node::Server { server, pool, index, keep_routing_prefix, .. } = node {
            pools
                .entry(&plan[pool].name)
                .or_default()
                .entry(index)
                .or_insert_with(|| server_label(plan, server, pool, index, keep_routing_prefix));
        }
    }
    pools.into_iter().map(|(name, servers)| (name, servers.into_values().collect::<Value>())).collect()
}

/// mcrouter's spelling of an address.
fn host_and_port(address: &Address) -> String {
    match address {
        Address::Unix(path) => format!("{}:0", path.display()),
        Address::Unresolved(_) => address.to_string(),
        Address::Tcp { host, port } => match host.parse::<std::net::Ipv6Addr>() {
            Ok(ip) => format!("[{}]:{port}", ip.segments().map(|segment| format!("{segment:04x}")).join(":")),
            Err(_) => address.to_string(),
        },
    }
}

fn server_label(plan: &Plan, server: ServerId, pool: PoolId, index: usize, keep_routing_prefix: bool) -> String {
    format!(
        "host|pool={}|id={index}|ap={}:ascii:plain:notcompressed|timeout={}ms|keep_routing_prefix={keep_routing_prefix}|msb=0",
        plan[pool].name,
        host_and_port(&plan[server].address),
        plan[server].timeout.as_millis(),
    )
}

/// One line for each handle, under mcrouter's labels.
fn handles(plan: &Plan, path: &Path, mut depth: usize, lines: &mut Vec<String>) {
    let mut line = |label: &str| {
        lines.push(" ".repeat(depth) + label);
        depth += 1;
    };
    match &plan[path.node] {
        &Node::Server { server, pool, index, keep_routing_prefix, .. } => {
            line(&server_label(plan, server, pool, index, keep_routing_prefix))
        }
        Node::Hash(hash) => {
            hash.pool.iter().for_each(|pool| line(&format!("asynclog:{pool}")));
            if hash.children.len() > 1 {
                line(&format!("selection|hash|{}", hash.hasher.name()));
            }
        }
        Node::PrefixSelector(_) => {}
        Node::Failover(_) => line("failover"),
        Node::DevNull => line("devnull"),
        Node::L1L2Cache(_) => line("l1l2-cache"),
        Node::Error(_) => line("error|log|mc_res_local_error"),
        Node::ModifyExptime(modify) => line(&match modify.action {
            ExptimeAction::Set(seconds) => format!("modify-exptime|set|exptime={seconds}"),
            ExptimeAction::Min(seconds) => format!("modify-exptime|min|exptime={seconds}"),
        }),
        other => line(&kebab_case(other.name().trim_end_matches("Route"))),
    }
    path.next.iter().filter(|next| next.is_taken()).for_each(|next| handles(plan, next, depth, lines));
}

fn kebab_case(name: &str) -> String {
    let dashed: String =
        name.chars().flat_map(|letter| letter.is_uppercase().then_some('-').into_iter().chain([letter])).collect();
    dashed.trim_start_matches('-').to_lowercase()
}
