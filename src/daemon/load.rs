//! From a route file to a plan that can run: its certificates load, and DNS has been asked.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::Options;
use super::discovery::Members;
use crate::config::{self, InForce, Plan, Problem, Problems, Source, Sources};
use crate::frontend::Listener;
use crate::net::tls;

/// Everything that can be checked without the network.
pub fn load_offline(source: &Source, earlier: Option<&Sources>, settings: &config::Settings) -> Result<Plan, Problems> {
    let plan = config::load(source, earlier, settings)?;
    let distinct: HashSet<_> = plan.servers.iter().filter_map(|server| server.tls.as_deref()).collect();
    let errors: Vec<_> = distinct.into_iter().filter_map(|settings| tls::client(settings).err()).collect();
    if errors.is_empty() { Ok(plan) } else { Err(refusal(source, plan, "tls", errors)) }
}

/// A client keeps its listener's number, and only an upgrade deals the clients out afresh.
pub fn refuse_other_listeners(old: &Plan, source: &Source, plan: Plan) -> Result<Plan, Problems> {
    if (&old.listeners, &old.socket_access, old.serves_flags())
        == (&plan.listeners, &plan.socket_access, plan.serves_flags())
    {
        return Ok(plan);
    }
    let why = "a reload cannot change where or how the proxy listens; an upgrade in place (SIGUSR2) or a restart can";
    Err(refusal(source, plan, "listeners", vec![why.into()]))
}

/// A proxy that is its own server would pass each request round until its queue is full.
pub fn refuse_loops(listeners: &[Listener], source: &Source, plan: Plan) -> Result<Plan, Problems> {
    let looped =
        plan.servers.iter().find(|server| listeners.iter().any(|ours| ours.endpoint.is_reached_at(&server.address)));
    let Some(address) = looped.map(|server| &server.address) else { return Ok(plan) };
    let why = format!("{address} is the proxy's own address, so it cannot be a server; choose another port with -p");
    Err(refusal(source, plan, "pools", vec![why]))
}

/// For a plan that is sound in itself, and cannot run here.
fn refusal(source: &Source, plan: Plan, path: &str, reasons: Vec<String>) -> Problems {
    let problem = |message| Problem { file: source.name(), position: None, path: path.into(), message };
    let (errors, paths) = (reasons.into_iter().map(problem).collect(), plan.sources.paths().map(Into::into).collect());
    Problems { errors, paths, warnings: plan.warnings }
}

/// Reads the files. `members` is what DNS said last, and is brought up to date.
pub async fn load(options: &Arc<Options>, members: &mut Members) -> Result<Plan, Problems> {
    let plan = build(options, None, members).await?;
    let found = members.refreshed(&plan.discoveries, &options.backend).await;
    for entry in plan.discoveries.keys().filter(|entry| !found.servers.contains_key(entry)) {
        tracing::warn!(%entry, "DNS names no server yet, so this counts as one that is down");
    }
    if std::mem::replace(members, found).servers == members.servers {
        Ok(plan)
    } else {
        build(options, Some(plan.sources), members).await
    }
}

/// A plan that goes by the file alone. With `earlier`, the files are not read again.
pub async fn build(options: &Arc<Options>, earlier: Option<Sources>, members: &Members) -> Result<Plan, Problems> {
    build_with(options, earlier, members, BTreeMap::new()).await
}

/// The plan to run: the one that is `written`, but with the placements that are in force.
pub async fn in_force(
    options: &Arc<Options>,
    written: &Arc<Plan>,
    members: &Members,
    in_force: &BTreeMap<String, InForce>,
) -> Result<Arc<Plan>, Problems> {
    if in_force.is_empty() {
        return Ok(written.clone());
    }
    build_with(options, Some(written.sources.clone()), members, in_force.clone()).await.map(Arc::new)
}

/// On another thread, since a large file takes a while.
async fn build_with(
    options: &Arc<Options>,
    earlier: Option<Sources>,
    members: &Members,
    in_force: BTreeMap<String, InForce>,
) -> Result<Plan, Problems> {
    let (discovered, variables) = (members.servers.clone(), options.variables.in_force());
    let settings = config::Settings { discovered, in_force, variables, ..options.config.clone() };
    let options = options.clone();
    let loading = tokio::task::spawn_blocking(move || load_offline(&options.source, earlier.as_ref(), &settings));
    loading.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
