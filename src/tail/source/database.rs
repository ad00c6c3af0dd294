//! An ordinary connection, for what the log itself does not say.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use mysql_async::prelude::{FromRow, FromValue, Queryable};
use mysql_async::{Conn, Opts, Params, Row, Value};

use super::{PATIENCE, connect, error_code, in_time};
use crate::tail::schema::{Column, Table, TableName};
use crate::tail::{Error, Position, sql};

const SYNTAX_ERROR: u16 = 1064;
const WRONG_OFFSET: u16 = 1220;
const ODD_ANSWER: Error = Error::Lost("gave an answer of an unknown shape");

pub struct Database {
    connection: Conn,
    /// Every commit up to here is known to be visible to other sessions.
    visible: Option<Position>,
}

/// The server's global settings.
pub struct Server {
    pub id: u32,
    pub is_mariadb: bool,
    /// Table names ignore case.
    pub folds_names: bool,
    pub backslash_escapes: bool,
    variables: HashMap<String, String>,
}

pub struct LogEnd {
    pub position: Position,
    /// `binlog_do_db` and `binlog_ignore_db`, each a list with commas.
    pub only: String,
    pub ignored: String,
}

impl Server {
    pub fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str)
    }

    pub fn must_have_id(&self, expected: u32) -> Result<(), Error> {
        if self.id == expected {
            return Ok(());
        }
        Err(Error::OtherServer { expected, found: self.id })
    }
}

impl Database {
    pub async fn connect(source: &Opts) -> Result<Self, Error> {
        let mut connection = connect(source).await?;
        // It is idle for as long as the log is.
        in_time(connection.query_drop("SET NAMES utf8mb4, SESSION wait_timeout = 2147483")).await?;
        Ok(Self { connection, visible: None })
    }

    pub async fn describe(&mut self) -> Result<Server, Error> {
        let variables: Vec<(String, Option<Vec<u8>>)> = self.query("SHOW GLOBAL VARIABLES").await?;
        let variables: HashMap<_, _> =
            variables.into_iter().filter_map(|(name, value)| Some((name, String::from_utf8(value?).ok()?))).collect();
        let get = |name| variables.get(name).map(String::as_str).ok_or(ODD_ANSWER);
        Ok(Server {
            id: get("server_id")?.parse().map_err(|_| ODD_ANSWER)?,
            is_mariadb: get("version")?.contains("MariaDB"),
            folds_names: get("lower_case_table_names")? != "0",
            backslash_escapes: !get("sql_mode")?.contains("NO_BACKSLASH_ESCAPES"),
            variables,
        })
    }

    pub async fn log_end(&mut self) -> Result<LogEnd, Error> {
        let rows: Vec<Row> = match self.query("SHOW MASTER STATUS").await {
            // MySQL 8.4 knows it only by its new name.
            Err(error) if error_code(&error) == Some(SYNTAX_ERROR) => self.query("SHOW BINARY LOG STATUS").await?,
            rows => rows?,
        };
        let row = rows.first().ok_or(Error::Lost("keeps no binary log"))?;
        Ok(LogEnd {
            position: Position::new(&cell::<String>(row, 0)?, cell(row, 1)?),
            only: cell(row, 2)?,
            ignored: cell(row, 3)?,
        })
    }

    /// Fails if the log does not reach `position`, backwards or forwards.
    pub async fn must_hold(&mut self, position: &Position) -> Result<(), Error> {
        let files: Vec<Row> = self.query("SHOW BINARY LOGS").await?;
        for file in &files {
            if cell::<String>(file, 0)? == *position.file && position.offset <= cell(file, 1)? {
                return Ok(());
            }
        }
        Err(Error::Purged {
            position: position.clone(),
            oldest: cell(files.first().ok_or(ODD_ANSWER)?, 0)?,
            end: self.log_end().await?.position,
        })
    }

    /// Fails if `position` is inside an event.
    pub async fn must_have_event_at(&mut self, position: &Position) -> Result<(), Error> {
        match self.event_at(position).await {
            Err(error) if error_code(&error) == Some(WRONG_OFFSET) => {
                Err(Error::BadLog { position: position.clone(), cause: "no whole event starts there".into() })
            }
            result => result.map(drop),
        }
    }

    /// Where the GTID event at `position` ends, and whether it opens a transaction.
    pub(super) async fn gtid_event_at(&mut self, position: &Position) -> Result<Option<(u64, bool)>, Error> {
        let event = self.event_at(position).await?.ok_or(ODD_ANSWER)?;
        if cell::<String>(&event, 2)? != "Gtid" {
            return Ok(None);
        }
        let stands_alone = cell::<String>(&event, 5)?.starts_with("GTID");
        Ok(Some((cell(&event, 4)?, !stands_alone)))
    }

    /// The start of the next log file, unless `position` is in the last.
    pub(super) async fn file_after(&mut self, position: &Position) -> Result<Option<Position>, Error> {
        let files: Vec<Row> = self.query("SHOW BINARY LOGS").await?;
        let starts = files.iter().filter_map(|file| cell::<String>(file, 0).ok()?.parse().ok());
        Ok(starts.filter(|start| start > position).min())
    }

    async fn event_at(&mut self, position: &Position) -> Result<Option<Row>, Error> {
        let file = Value::from(&*position.file).as_sql(false);
        let query = format!("SHOW BINLOG EVENTS IN {file} FROM {} LIMIT 1", position.offset);
        Ok(self.query(&query).await?.pop())
    }

    /// Waits until other sessions can see the commit that ends at `position`.
    ///
    /// The log has a commit before the tables do. A delete sent in between would let a reader
    /// put the old row back in the cache. Only MariaDB tells how far the tables have got.
    pub async fn wait_until_visible(&mut self, position: &Position) -> Result<(), Error> {
        let started = Instant::now();
        while self.visible.as_ref().is_none_or(|visible| visible < position) {
            let status: Vec<(String, String)> = self.query("SHOW STATUS LIKE 'Binlog_snapshot_%'").await?;
            let [(_, file), (_, offset)] = &status[..] else { break };
            let visible = Position::new(file, offset.parse().map_err(|_| ODD_ANSWER)?);
            if visible < *position {
                if started.elapsed() > PATIENCE {
                    return Err(Error::Lost("has logged a commit that it does not finish"));
                }
                tokio::time::sleep((started.elapsed() / 8).min(Duration::from_millis(50))).await;
            }
            self.visible = Some(visible);
        }
        Ok(())
    }

    /// The table as it is now; `None` if there is none that this user may see whole.
    pub async fn table(&mut self, name: &TableName) -> Result<Option<Table>, Error> {
        const WHERE: &str = "WHERE TABLE_SCHEMA = ? AND TABLE_NAME = ?";
        let params = || Params::from((&name.database, &name.table));
        let query = format!("SELECT TABLE_COLLATION FROM information_schema.TABLES {WHERE}");
        let collations: Vec<Option<String>> = self.execute(&query, params()).await?;
        // A view has no collation, and no rows in the log.
        let Some(Some(collation)) = collations.first() else { return Ok(None) };

        let query = format!(
            "SELECT ORDINAL_POSITION, COLUMN_NAME, COLUMN_TYPE, CHARACTER_SET_NAME \
             FROM information_schema.COLUMNS {WHERE} ORDER BY ORDINAL_POSITION"
        );
        let rows: Vec<(usize, String, String, Option<String>)> = self.execute(&query, params()).await?;
        if rows.last().is_none_or(|(ordinal, ..)| *ordinal != rows.len()) {
            return Ok(None);
        }
        let column = |(_, name, column_type, charset): (_, _, String, Option<String>)| Column {
            name,
            kind: sql::kind_of(&column_type, charset.as_deref().unwrap_or("binary")),
        };
        Ok(Some(Table {
            charset: collation.split('_').next().unwrap_or_default().into(),
            columns: rows.into_iter().map(column).collect(),
            read_at: self.log_end().await?.position,
            guessed: false,
        }))
    }

    pub(super) async fn query<T: FromRow>(&mut self, sql: &str) -> Result<Vec<T>, Error> {
        convert(in_time(self.connection.query(sql)).await?)
    }

    async fn execute<T: FromRow>(&mut self, sql: &str, params: Params) -> Result<Vec<T>, Error> {
        convert(in_time(self.connection.exec(sql, params)).await?)
    }
}

/// mysql_async's own conversions panic on a value of another type.
fn convert<T: FromRow>(rows: Vec<Row>) -> Result<Vec<T>, Error> {
    rows.into_iter().map(|row| T::from_row_opt(row).map_err(|_| ODD_ANSWER)).collect()
}

fn cell<T: FromValue>(row: &Row, index: usize) -> Result<T, Error> {
    row.get_opt(index).and_then(Result::ok).ok_or(ODD_ANSWER)
}
