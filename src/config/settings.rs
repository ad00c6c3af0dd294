//! What the command line contributes to a plan.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};

use super::{Address, Discovery, InForce, RoutingPrefix, Tls};

pub type Variables = Arc<Map<String, Value>>;

#[derive(Clone, Debug)]
pub struct Settings {
    pub route_prefix: RoutingPrefix,
    /// For pools with no `server_timeout`.
    pub server_timeout: Duration,
    /// These three override the timeout of a pool that has a `region` and a `cluster`.
    pub within_cluster_timeout: Option<Duration>,
    pub cross_cluster_timeout: Option<Duration>,
    pub cross_region_timeout: Option<Duration>,
    /// Extra string constants for macros.
    pub config_params: BTreeMap<String, String>,
    /// 0 by default; a running proxy uses [`host_id`](super::host_id).
    pub host_id: u32,
    pub num_proxies: usize,
    pub router_name: String,
    pub service_name: String,
    /// Values longer than this are split; 0 turns splitting off.
    pub big_value_threshold: usize,
    pub big_value_batch_size: usize,
    pub big_value_hide_reply_flag: bool,
    pub asynclog_disabled: bool,
    pub shard_splits_disabled: bool,
    pub retain_source_ip: bool,
    /// Puts a `LoggingRoute` over the root.
    pub logging_route: bool,
    /// What the file of runtime variables last held.
    pub variables: Variables,
    /// Makes an invalid shadow an error. Otherwise it is skipped with a warning.
    pub strict: bool,
    /// For pools that ask for TLS in mcrouter's way.
    pub tls: Arc<Tls>,
    /// The file of the logins that clients may use.
    pub auth_file: Option<PathBuf>,
    /// What DNS and the endpoints last said. No list is empty.
    pub discovered: BTreeMap<Discovery, Vec<Address>>,
    /// By name, for pools with `resize`. Any other goes by the file.
    pub in_force: BTreeMap<String, InForce>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            route_prefix: RoutingPrefix::default(),
            server_timeout: Duration::from_secs(1),
            within_cluster_timeout: None,
            cross_cluster_timeout: None,
            cross_region_timeout: None,
            config_params: BTreeMap::new(),
            host_id: 0,
            num_proxies: 1,
            router_name: "memrouter".into(),
            service_name: "mcrouter".into(),
            big_value_threshold: 0,
            big_value_batch_size: 10,
            big_value_hide_reply_flag: false,
            asynclog_disabled: false,
            shard_splits_disabled: false,
            retain_source_ip: false,
            logging_route: false,
            variables: Variables::default(),
            strict: false,
            tls: Arc::default(),
            auth_file: None,
            discovered: BTreeMap::new(),
            in_force: BTreeMap::new(),
        }
    }
}

impl Settings {
    /// The constants that every route file can use, as `%name%`.
    pub fn global_params(&self) -> Map<String, Value> {
        let options = self.options();
        let options = options.map(|(name, value)| (format!("mcr_opts-{name}"), value));
        let fixed: [(_, Value); 9] = [
            ("default-route", self.route_prefix.as_str().into()),
            ("default-region", self.route_prefix.region().into()),
            ("default-cluster", self.route_prefix.cluster().into()),
            ("router-name", self.router_name.as_str().into()),
            ("service-name", self.service_name.as_str().into()),
            ("router-info-name", "Memcache".into()),
            ("hostid", self.host_id.into()),
            ("num-proxies", self.num_proxies.into()),
            ("service-router-capable", 0.into()),
        ];
        // Later entries win, so a parameter cannot replace a fixed constant.
        (options.into_iter().chain(self.config_params.clone()))
            .map(|(name, text)| (name, text.into()))
            .chain(fixed.map(|(name, value)| (name.into(), value)))
            .collect()
    }

    /// The settings that mcrouter also has, under its internal names.
    fn options(&self) -> [(&'static str, String); 9] {
        let ms = |timeout: Option<Duration>| timeout.unwrap_or_default().as_millis().to_string();
        let switch = |on: bool| u8::from(on).to_string();
        let (threshold, batch) = (self.big_value_threshold, self.big_value_batch_size);
        let hide_flag = self.big_value_hide_reply_flag;
        [
            ("server_timeout_ms", ms(Some(self.server_timeout))),
            ("within_cluster_timeout_ms", ms(self.within_cluster_timeout)),
            ("cross_cluster_timeout_ms", ms(self.cross_cluster_timeout)),
            ("cross_region_timeout_ms", ms(self.cross_region_timeout)),
            ("num_proxies", self.num_proxies.to_string()),
            ("big_value_split_threshold", threshold.to_string()),
            ("big_value_batch_size", batch.to_string()),
            ("big_value_hide_reply_flag", switch(hide_flag)),
            ("asynclog_disable", switch(self.asynclog_disabled)),
        ]
    }
}
