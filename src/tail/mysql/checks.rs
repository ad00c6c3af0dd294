//! Checks at start that the server logs what the config needs and lets this user read it. Each
//! failure names the setting or the grant to change.

use mysql_async::Row;

use super::database::{Database, Server};
use super::dump::Dump;
use super::position::Position;
use super::schema::{Kind, Table, quoted};
use super::sql;
use crate::tail::Error;
use crate::tail::config::Config;
use crate::tail::login::Login;
use crate::tail::table_name::TableName;
use crate::tail::template::Template;

/// Gives warnings of the settings that the tailer can do without.
pub async fn check_settings(database: &mut Database, server: &Server, config: &Config) -> Result<Vec<String>, Error> {
    let is_replica = !config.marker_prefix.is_empty() || is_replicating(database, server).await?;
    let mut required = vec![("log_bin", "ON", "there is no log to read without it")];
    if !config.tables.is_empty() {
        required.extend([
            ("binlog_format", "ROW", "keys are made from rows"),
            ("binlog_row_image", "FULL", "a template can name any column"),
        ]);
    }
    if is_replica {
        let known = ["log_replica_updates"].into_iter().find(|name| server.variable(name).is_some());
        required.push((known.unwrap_or("log_slave_updates"), "ON", "a replica must log what it applies"));
    }
    let why = "`/* invalidate: */` comments are lost without it";
    let mut for_comments = vec![("binlog_annotate_row_events", "ON", why), ("binlog_rows_query_log_events", "ON", why)];
    if is_replica {
        for_comments.push(("replicate_annotate_row_events", "ON", why));
    }
    if server.variable("binlog_format") == Some("STATEMENT") {
        for_comments.clear();
    }
    // With no tables, comments are the only source of keys.
    if config.tables.is_empty() {
        required.append(&mut for_comments);
    }

    // A setting that this server does not have belongs to the other kind of server.
    let complaint = |(name, wanted, why): (&str, &str, &str)| {
        let actual = server.variable(name).filter(|&actual| actual != wanted)?;
        Some(format!("the database has {name}={actual}; set {name}={wanted}: {why}"))
    };
    let complaints: Vec<_> = required.into_iter().filter_map(complaint).collect();
    if !complaints.is_empty() {
        return Err(Error::Setup(complaints.join("; and ")));
    }
    check_filters(database, server, config).await?;
    let advised = [
        ("gtid_mode", "ON", "without it a failover stops the tailer, and a delete can arrive before its commit shows"),
        ("binlog_error_action", "ABORT_SERVER", "a server that cannot write its log would go on without it"),
    ];
    Ok(for_comments.into_iter().chain(advised).filter_map(complaint).collect())
}

async fn is_replicating(database: &mut Database, server: &Server) -> Result<bool, Error> {
    if !server.is_mariadb {
        let sources = database.query_renamed("SHOW REPLICA STATUS", "SHOW SLAVE STATUS").await;
        let sources = sources.map_err(|error| explain_denial(error, "REPLICATION CLIENT"))?;
        let is_applying = |row: &Row| {
            let state = row.get_opt("Replica_SQL_Running").or_else(|| row.get_opt("Slave_SQL_Running"));
            state == Some(Ok(String::from("Yes")))
        };
        return Ok(sources.iter().any(is_applying));
    }
    let status: Vec<(String, String)> = database.query("SHOW GLOBAL STATUS LIKE 'Slave%\\_running'").await?;
    Ok(status.iter().any(|(_, value)| !matches!(value.as_str(), "OFF" | "0")))
}

async fn check_filters(database: &mut Database, server: &Server, config: &Config) -> Result<(), Error> {
    let privilege = if server.is_mariadb { "BINLOG MONITOR" } else { "REPLICATION CLIENT" };
    let log = database.log_end().await.map_err(|error| explain_denial(error, privilege))?;
    for name in config.tables.keys() {
        let has = |list: &str| list.split(',').any(|item| item == name.schema);
        let setting = match (log.only.is_empty(), has(&log.only), has(&log.ignored)) {
            (false, false, _) => "binlog_do_db",
            (true, _, true) => "binlog_ignore_db",
            _ => continue,
        };
        return Err(Error::Setup(format!("the database leaves {name} out of its log; change {setting}")));
    }
    Ok(())
}

/// Reads one event, since grants can come through roles that `SHOW GRANTS` does not spell out.
pub async fn check_log_access(login: &Login, server: &Server, position: &Position) -> Result<(), Error> {
    let read = async { Dump::open(login, server.is_mariadb, &position.start()).await?.next().await };
    match read.await {
        Err(error) if is_denial(&error) => Err(explain_denial(error, "REPLICATION SLAVE")),
        // Anything else, the followers will meet and explain.
        _ => Ok(()),
    }
}

/// Gives the columns to start with: those `saved` in the checkpoint, or else the table's own.
pub async fn check_table(
    database: &mut Database,
    name: &TableName,
    templates: &[Template],
    saved: Option<Table>,
) -> Result<Table, Error> {
    let current = database.table(name).await?;
    let Some(start) = saved.or(current.clone()) else {
        return Err(Error::Setup(format!(
            "{name} is not a table, or this user cannot see all its columns; correct \"tables\", \
             or GRANT SELECT ON {} to the user",
            quoted(name)
        )));
    };
    let Some(current) = current else {
        tracing::warn!("{name} is gone, or this user can no longer see it");
        return Ok(start);
    };
    for template in templates {
        for column in template.columns() {
            let kind = |table: &Table| Some(table.columns[table.index_of(column)?].kind.clone());
            let problem = match kind(&current).or(kind(&start)) {
                Some(Kind::Other) => "has a type that cannot be part of a key".into(),
                Some(_) => continue,
                None => {
                    let names: Vec<_> = current.columns.iter().map(|column| &column.name).collect();
                    format!("does not exist; the table has {names:?}")
                }
            };
            return Err(Error::Setup(format!("{name}: template {template}: column {column:?} {problem}")));
        }
    }
    if let Some(column) = current.columns.iter().find(|column| column.kind == Kind::Unsized) {
        return Err(Error::Setup(format!(
            "{name}: column {:?} is in a format whose length the log leaves out; set \
             mysql56_temporal_format=ON and run ALTER TABLE {} FORCE",
            column.name,
            quoted(name)
        )));
    }
    warn_of_cascades(database, name).await;
    Ok(start)
}

async fn warn_of_cascades(database: &mut Database, name: &TableName) {
    let query = format!("SHOW CREATE TABLE {}", quoted(name));
    // Only a courtesy, so a user that may not ask goes without.
    let definitions: Vec<(String, Vec<u8>)> = database.query(&query).await.unwrap_or_default();
    if definitions.iter().any(|(_, definition)| sql::has_cascade(definition)) {
        tracing::warn!(
            "{name} has a foreign key with CASCADE or SET NULL; the database does not log the \
             rows that it changes, so their keys will not be deleted"
        );
    }
}

fn is_denial(error: &Error) -> bool {
    const ACCESS_DENIED: [&str; 3] = ["1045", "1227", "1698"];
    ACCESS_DENIED.iter().any(|code| error.has_code(code))
}

fn explain_denial(error: Error, privilege: &str) -> Error {
    if !is_denial(&error) {
        return error;
    }
    Error::Setup(format!("this user may not read the database's log; GRANT {privilege} ON *.* to it"))
}
