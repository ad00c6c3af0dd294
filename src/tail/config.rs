//! The tailer's config file, read and checked before anything connects.

use std::collections::BTreeMap;
use std::env::{self, VarError};
use std::fs;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::Error;
use super::key::Key;
use super::login::{Login, Protocol, Tls};
use super::table_name::TableName;
use super::template::Template;

const PASSWORD_VARIABLE: &str = "MEMROUTER_TAIL_PASSWORD";
const DEFAULT_NAME: &str = "memrouter";

/// Not `Debug`, because `source` holds the password.
pub struct Config {
    pub source: Login,
    pub targets: Vec<String>,
    pub checkpoint: PathBuf,
    pub tables: BTreeMap<TableName, Vec<Template>>,
    /// Goes before every key; empty unless the tailer clears remote markers.
    pub marker_prefix: String,
    pub null_text: Option<String>,
    /// For PostgreSQL: the publication to read, and what the name of each target's slot starts with.
    pub publication: String,
    pub slot_prefix: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with source, targets and checkpoint")]
struct Fields {
    source: String,
    password_file: Option<PathBuf>,
    tls: Option<TlsFiles>,
    targets: Vec<String>,
    checkpoint: PathBuf,
    #[serde(default)]
    tables: BTreeMap<TableName, Vec<Template>>,
    marker_prefix: Option<String>,
    null_text: Option<String>,
    publication: Option<String>,
    slot_prefix: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object such as {\"ca\": \"ca.pem\"}")]
struct TlsFiles {
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    server_name: Option<String>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::read(path).map_err(|problem| Error::Config { path: path.into(), problem })
    }

    /// For a server that keeps and logs table names in lower case.
    pub fn fold_table_names(&mut self) {
        for (name, templates) in std::mem::take(&mut self.tables) {
            self.tables.entry(name.folded()).or_default().extend(templates);
        }
    }

    fn read(path: &Path) -> Result<Self, String> {
        let fields: Fields =
            serde_path_to_error::deserialize(crate::config::read_json(path)?).map_err(|error| error.to_string())?;
        let folder = path.parent().unwrap_or(Path::new(""));

        check_targets(&fields.targets)?;
        if fields.checkpoint.file_name().is_none() {
            return Err("checkpoint: name a file, such as \"tail.checkpoint\"".into());
        }
        if let Some((name, _)) = fields.tables.iter().find(|(_, keys)| keys.is_empty()) {
            return Err(format!("tables: {name} needs at least one template"));
        }
        if let Some(prefix) = &fields.marker_prefix {
            Key::new(prefix.as_bytes(), "").map_err(|why| format!("marker_prefix: cannot start a key, as {why}"))?;
        }
        if let Some(text) = fields.null_text.as_ref().filter(|text| !text.is_empty()) {
            Key::new(text.as_bytes(), "").map_err(|why| format!("null_text: cannot be part of a key, as {why}"))?;
        }
        let source = source(&fields, folder)?;
        check_postgres_names(&fields, source.protocol)?;
        Ok(Self {
            source,
            targets: fields.targets,
            checkpoint: folder.join(fields.checkpoint),
            tables: fields.tables,
            marker_prefix: fields.marker_prefix.unwrap_or_default(),
            null_text: fields.null_text,
            publication: fields.publication.unwrap_or(DEFAULT_NAME.into()),
            slot_prefix: fields.slot_prefix.unwrap_or(DEFAULT_NAME.into()),
        })
    }
}

fn check_targets(targets: &[String]) -> Result<(), String> {
    if targets.is_empty() {
        return Err("targets: list at least one, such as \"127.0.0.1:11211\"".into());
    }
    for (index, target) in targets.iter().enumerate() {
        let well_formed = target.rsplit_once(':').is_some_and(|(host, port)| {
            let is_host = |c: char| c.is_ascii_alphanumeric() || "-_.:[]%".contains(c);
            !host.is_empty() && host.chars().all(is_host) && matches!(port.parse::<u16>(), Ok(1..))
        });
        if !well_formed {
            return Err(format!("targets[{index}]: {target:?} is not host:port"));
        }
        if targets[..index].contains(target) {
            return Err(format!("targets[{index}]: {target:?} is listed twice"));
        }
    }
    Ok(())
}

fn check_postgres_names(fields: &Fields, protocol: Protocol) -> Result<(), String> {
    if protocol != Protocol::Postgres && (fields.publication.is_some() || fields.slot_prefix.is_some()) {
        return Err("publication and slot_prefix are only for a postgres:// source".into());
    }
    if fields
        .publication
        .as_ref()
        .is_some_and(|name| !(1..=63).contains(&name.len()) || name.contains(char::is_control))
    {
        return Err("publication: expected a name of 1 to 63 bytes".into());
    }
    let is_allowed = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '_');
    if fields.slot_prefix.as_ref().is_some_and(|name| !(1..=30).contains(&name.len()) || !name.chars().all(is_allowed))
    {
        return Err("slot_prefix: expected 1 to 30 lower-case letters, digits or underscores".into());
    }
    Ok(())
}

fn source(fields: &Fields, folder: &Path) -> Result<Login, String> {
    let login = Login::from_url(&fields.source).ok_or(
        "source: expected mysql://user@host:port or postgres://user@host:port/database, with no query \
         parameters and with special characters percent-encoded",
    )?;
    Ok(Login {
        password: password(fields, folder)?.or(login.password),
        tls: fields.tls.as_ref().map(|tls| tls.read(folder)).transpose()?,
        ..login
    })
}

fn password(fields: &Fields, folder: &Path) -> Result<Option<String>, String> {
    if let Some(file) = &fields.password_file {
        let path = folder.join(file);
        let text = fs::read_to_string(&path).map_err(|error| format!("password_file: {}: {error}", path.display()))?;
        let line = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
        return Ok(Some(line.into()));
    }
    match env::var(PASSWORD_VARIABLE) {
        Ok(password) => Ok(Some(password)),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(format!("{PASSWORD_VARIABLE} is not UTF-8")),
    }
}

impl TlsFiles {
    fn read(&self, folder: &Path) -> Result<Tls, String> {
        let read = |field: &str, file: &Path| {
            let path = folder.join(file);
            fs::read(&path).map_err(|error| format!("tls.{field}: {}: {error}", path.display()))
        };
        let identity = match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => Some((read("cert", cert)?, read("key", key)?)),
            (None, None) => None,
            _ => return Err("tls: give both cert and key, or neither".into()),
        };
        let ca = self.ca.as_ref().map(|ca| read("ca", ca)).transpose()?;
        let tls = Tls { ca, identity, server_name: self.server_name.clone() };
        tls.client_config()?;
        Ok(tls)
    }
}
