//! Checks that the server logs what the config needs and lets this user read it. All that is
//! missing is named at once, with the SQL that mends it.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Write};

use indexmap::IndexSet;
use postgres_protocol::escape::escape_identifier;
use serde::Deserialize;

use super::catalog::{self, Member, Publication};
use super::session::Session;
use crate::tail::Error;
use crate::tail::config::Config;
use crate::tail::context::Context;
use crate::tail::table_name::TableName;
use crate::tail::template::Template;

const INSUFFICIENT_PRIVILEGE: &str = "42501";

#[derive(Default)]
pub struct Findings {
    pub problems: IndexSet<String>,
    /// In the order to run them.
    pub remedies: IndexSet<String>,
}

/// The names of the tables that hold a listed table's rows, by id.
pub type Parts = BTreeMap<u32, String>;

#[derive(Deserialize)]
struct Settings {
    wal_level: String,
    standbys: String,
    senders: usize,
    slots: usize,
}

pub async fn check_all(context: &Context) -> Result<(), Error> {
    let config = &context.config;
    let session = &mut Session::connect(&config.source).await?;
    let mut findings = Findings::default();
    findings.check_settings(session, context.followers().len()).await?;
    // Tried, because hosted databases grant the right in ways of their own.
    if Session::connect_for_replication(&config.source).await.is_err_and(|error| error.has_code(INSUFFICIENT_PRIVILEGE))
    {
        let user = &config.source.user;
        findings.add(
            format!("the user {user:?} may not replicate"),
            format!("ALTER ROLE {} REPLICATION;", escape_identifier(user)),
        );
    }
    findings.check_tables(session, config).await?;
    if !findings.problems.is_empty() {
        return Err(findings.into_error());
    }
    if catalog::publication(session, &config.publication).await?.is_some_and(|found| !found.has_truncate) {
        tracing::warn!("the publication leaves out TRUNCATE, so the keys of a truncated table will stay unnoticed");
    }
    Ok(())
}

impl Findings {
    fn add(&mut self, problem: String, remedy: String) {
        self.problems.insert(problem);
        self.remedies.insert(remedy);
    }

    /// Prints the SQL on standard output, where nothing is put before its lines, so that it can be pasted or piped.
    fn into_error(self) -> Error {
        let mut lines = Vec::from_iter(self.problems);
        if !self.remedies.is_empty() {
            let sql = Vec::from_iter(self.remedies).join("\n");
            lines.push(match writeln!(io::stdout(), "{sql}") {
                Ok(()) => "as a superuser of that database, run the SQL that is printed on standard output".into(),
                Err(_) => format!("as a superuser of that database, run: {sql}"),
            });
        }
        Error::Setup(lines.join("\n"))
    }

    async fn check_settings(&mut self, session: &mut Session, followers: usize) -> Result<(), Error> {
        let query = "SELECT current_setting('wal_level') AS wal_level,
            current_setting('synchronous_standby_names') AS standbys,
            current_setting('max_wal_senders')::int AS senders, current_setting('max_replication_slots')::int AS slots";
        let Settings { wal_level, standbys, senders, slots } =
            session.select(query).await?.pop().ok_or(Error::ODD_ANSWER)?;
        let set = |name: &str, value: &dyn fmt::Display| {
            format!("ALTER SYSTEM SET {name} = {value};  -- and then restart PostgreSQL")
        };
        if wal_level != "logical" {
            self.add(format!("wal_level is {wal_level}, which does not log rows"), set("wal_level", &"logical"));
        }
        for (name, value) in [("max_wal_senders", senders), ("max_replication_slots", slots)] {
            if value < followers {
                self.add(format!("{name} is {value}, and each target takes one"), set(name, &(followers + 10)));
            }
        }
        if standbys.contains('*') {
            self.problems.insert(
                "synchronous_standby_names has *, so commits could wait for the tailer while it waits for them; \
                 name the standbys instead"
                    .into(),
            );
        }
        Ok(())
    }

    /// Gives the parts of each listed table.
    pub async fn check_tables<'c>(
        &mut self,
        session: &mut Session,
        config: &'c Config,
    ) -> Result<BTreeMap<&'c TableName, Parts>, Error> {
        let mut tables = BTreeMap::new();
        for (name, templates) in &config.tables {
            let members = catalog::members(session, name, &config.publication).await?;
            if self.check_columns(name, &members, templates) {
                tables.insert(name, members);
            }
        }
        // Identities come first: a published table without one refuses updates.
        for (&name, members) in &tables {
            members.iter().for_each(|member| self.check_logging(member, &config.tables[name]));
        }
        let publication = catalog::publication(session, &config.publication).await?;
        self.check_publication(publication, &tables, config);
        let parts = |members: Vec<Member>| members.into_iter().map(|member| (member.id, member.name)).collect();
        Ok(tables.into_iter().map(|(name, members)| (name, parts(members))).collect())
    }

    /// False if there is no such table.
    fn check_columns(&mut self, name: &TableName, members: &[Member], templates: &[Template]) -> bool {
        let Some(table) = members.first().filter(|table| matches!(table.kind, 'r' | 'p')) else {
            self.problems.insert(format!("{name} is not a table; \"tables\" takes schema.table, in its exact case"));
            return false;
        };
        for template in templates {
            for column in template.columns() {
                let problem = if !has(&table.columns, column) {
                    format!("does not exist; the table has {:?}", table.columns)
                } else if has(&table.generated, column) {
                    "is generated, and such columns are not logged".into()
                } else {
                    continue;
                };
                self.problems.insert(format!("{name}: template {template}: column {column:?} {problem}"));
            }
        }
        true
    }

    fn check_logging(&mut self, member: &Member, templates: &[Template]) {
        let name = &member.name;
        match member.kind {
            'r' => {}
            'p' => return,
            _ => {
                self.problems.insert(format!("{name} is a foreign table, whose changes are not in this log"));
                return;
            }
        }
        if !member.is_logged {
            self.add(format!("{name} is unlogged"), format!("ALTER TABLE {name} SET LOGGED;"));
        }
        let mut needed = templates.iter().flat_map(Template::columns);
        let problem = match needed.find(|column| has(&member.columns, column) && !has(&member.identity, column)) {
            Some(column) => format!("the replica identity of {name} lacks {column:?}, so its old value is not logged"),
            None if member.identity.is_empty() => format!("{name} has no replica identity"),
            None => return,
        };
        self.add(problem, format!("ALTER TABLE {name} REPLICA IDENTITY FULL;"));
    }

    fn check_publication(
        &mut self,
        found: Option<Publication>,
        tables: &BTreeMap<&TableName, Vec<Member>>,
        config: &Config,
    ) {
        let name = escape_identifier(&config.publication);
        let Some(found) = found else {
            let tables: Vec<_> = tables.values().map(|members| members[0].name.as_str()).collect();
            let list = if tables.is_empty() { String::new() } else { format!(" FOR TABLE {}", tables.join(", ")) };
            return self.add(format!("there is no publication {name}"), format!("CREATE PUBLICATION {name}{list};"));
        };
        let alter = |change: &str| format!("ALTER PUBLICATION {name} {change};");
        if !found.has_row_changes {
            let problem = format!("the publication {name} leaves out inserts, updates or deletes");
            self.add(problem, alter("SET (publish = 'insert, update, delete, truncate')"));
        }
        for (&table, members) in tables {
            if found.is_via_root && members.iter().any(|member| member.kind == 'p' || member.is_partition) {
                // It also passes a column that a partition's identity lacks for a NULL.
                let problem =
                    format!("the publication {name} hides which partition changed, and a partition's TRUNCATE");
                self.add(problem, alter("SET (publish_via_partition_root = false)"));
                continue;
            }
            let needed = || config.tables[table].iter().flat_map(Template::columns);
            for member in members.iter().filter(|member| member.kind == 'r') {
                let Some(published) = &member.published else {
                    // Adding a partitioned table covers its later partitions too.
                    let whole = if member.is_partition { &members[0].name } else { &member.name };
                    self.add(
                        format!("the publication {name} lacks {whole}"),
                        alter(&format!("ADD TABLE ONLY {whole}")),
                    );
                    continue;
                };
                let is_left_out = |column: &str| {
                    has(&member.columns, column)
                        && !has(&member.generated, column)
                        && published.columns.as_ref().is_some_and(|columns| !has(columns, column))
                };
                if published.row_filter.is_some() || needed().any(is_left_out) {
                    let [drop, add] = ["DROP", "ADD"].map(|verb| alter(&format!("{verb} TABLE ONLY {}", member.name)));
                    let problem = format!("the publication {name} has only some rows or columns of {}", member.name);
                    self.add(problem, format!("BEGIN; {drop} {add} COMMIT;"));
                }
            }
        }
    }
}

fn has(columns: &[String], wanted: &str) -> bool {
    columns.iter().any(|column| column == wanted)
}
