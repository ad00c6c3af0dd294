//! What the log does not say about tables and publications, from the system catalogs.

use postgres_protocol::escape::escape_literal;
use serde::Deserialize;

use super::session::Session;
use crate::tail::Error;
use crate::tail::table_name::TableName;

#[derive(Deserialize)]
pub struct Publication {
    pub has_row_changes: bool,
    pub has_truncate: bool,
    /// A partition's rows come under the name of its root.
    pub is_via_root: bool,
}

/// A listed table, or a table whose rows it shows: a partition, or a child that inherits from it.
#[derive(Deserialize)]
pub struct Member {
    pub id: u32,
    /// As SQL.
    pub name: String,
    /// `pg_class.relkind`: `r` has rows of its own, and `p` only has partitions.
    pub kind: char,
    pub is_partition: bool,
    pub has_parts: bool,
    pub is_logged: bool,
    pub columns: Vec<String>,
    pub generated: Vec<String>,
    /// The columns whose old values are logged.
    pub identity: Vec<String>,
    pub published: Option<Published>,
}

#[derive(Deserialize)]
pub struct Published {
    /// Before PostgreSQL 15, a publication has every column and every row.
    #[serde(rename = "attnames")]
    pub columns: Option<Vec<String>>,
    #[serde(rename = "rowfilter")]
    pub row_filter: Option<String>,
}

pub async fn publication(session: &mut Session, name: &str) -> Result<Option<Publication>, Error> {
    let query = format!(
        "SELECT pubinsert AND pubupdate AND pubdelete AS has_row_changes, pubtruncate AS has_truncate,
             pubviaroot AS is_via_root
         FROM pg_publication WHERE pubname = {}",
        escape_literal(name)
    );
    Ok(session.select(&query).await?.pop())
}

/// The table first; empty if there is none of that name.
pub async fn members(session: &mut Session, table: &TableName, publication: &str) -> Result<Vec<Member>, Error> {
    let [schema, table, publication] = [&table.schema, &table.table, publication].map(escape_literal);
    let query = format!(
        "WITH RECURSIVE family (id, depth) AS (
             SELECT c.oid, 0 FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
             WHERE n.nspname = {schema} AND c.relname = {table}
             UNION SELECT inhrelid, depth + 1 FROM pg_inherits JOIN family ON inhparent = id
         ), published AS MATERIALIZED (SELECT * FROM pg_publication_tables WHERE pubname = {publication})
         SELECT c.oid::bigint AS id, format('%I.%I', n.nspname, c.relname) AS name, c.relkind AS kind,
             c.relispartition AS is_partition, c.relkind = 'p' OR c.relhassubclass AS has_parts,
             c.relpersistence = 'p' AS is_logged, a.*, to_json(p) AS published
         FROM family JOIN pg_class c ON c.oid = id JOIN pg_namespace n ON n.oid = c.relnamespace
         LEFT JOIN published p ON p.schemaname = n.nspname AND p.tablename = c.relname
         LEFT JOIN pg_index i ON i.indrelid = c.oid AND i.indimmediate
             AND (c.relreplident = 'd' AND i.indisprimary OR c.relreplident = 'i' AND i.indisreplident)
         CROSS JOIN LATERAL (
             SELECT coalesce(array_agg(attname ORDER BY attnum), '{{}}') AS columns,
                 coalesce(array_agg(attname) FILTER (WHERE attgenerated <> ''), '{{}}') AS generated,
                 coalesce(array_agg(attname) FILTER (
                     WHERE c.relreplident = 'f' OR attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])
                 ), '{{}}') AS identity
             FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
         ) a
         ORDER BY depth, name"
    );
    session.select(&query).await
}

/// The names that a table and the tables above it have now; empty if it has been dropped.
pub async fn ancestry(session: &mut Session, id: u32) -> Result<Vec<TableName>, Error> {
    let query = format!(
        "WITH RECURSIVE family (id) AS (
             SELECT '{id}'::oid UNION SELECT inhparent FROM pg_inherits JOIN family ON inhrelid = id
         )
         SELECT n.nspname, c.relname
         FROM family JOIN pg_class c ON c.oid = id JOIN pg_namespace n ON n.oid = c.relnamespace"
    );
    let name = |row: Vec<String>| match &row[..] {
        [schema, table] => Ok(TableName::new(schema, table)),
        _ => Err(Error::ODD_ANSWER),
    };
    session.run(&query).await?.into_iter().map(name).collect()
}
