//! An ordinary connection, for what the log itself does not say.

use std::collections::HashMap;
use std::io;
use std::rc::Rc;

use mysql_async::prelude::{FromRow, FromValue, Queryable};
use mysql_async::{ClientIdentity, Conn, DriverError, IoError, OptsBuilder, Params, Row, SslOpts, Value};

use super::gtid::GtidSet;
use super::mark::Mark;
use super::position::Position;
use super::schema::{Column, Table};
use super::sql;
use crate::tail::Error;
use crate::tail::connection::{PATIENCE, in_time, poll_until_visible};
use crate::tail::login::{Login, Tls};
use crate::tail::table_name::TableName;

const SYNTAX_ERROR: &str = "1064";
const WRONG_OFFSET: &str = "1220";

pub struct Database {
    connection: Conn,
    /// What other sessions are known to see: on MariaDB every commit up to a position, and on MySQL a set.
    visible: Option<Position>,
    visible_gtids: GtidSet,
}

/// The server's global settings.
pub struct Server {
    pub id: u32,
    pub uuid: Option<Rc<str>>,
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

pub struct History {
    /// Every transaction that the server has.
    pub executed: GtidSet,
    /// Those that it knows its log to lack.
    pub unlogged: GtidSet,
}

impl Server {
    pub fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str)
    }

    pub fn has_gtids(&self) -> bool {
        self.is_mariadb || self.variable("gtid_mode") == Some("ON")
    }

    /// Whether the mark's positions are in this server's log.
    pub fn owns(&self, mark: &Mark) -> bool {
        self.id == mark.server_id && (mark.server_uuid.is_none() || self.uuid == mark.server_uuid)
    }

    /// With nothing known yet of GTIDs or tables.
    pub fn mark_at(&self, position: Position) -> Mark {
        Mark {
            server_id: self.id,
            server_uuid: self.uuid.clone(),
            resume: position.clone(),
            delivered: position,
            gtids: None,
            read_elsewhere: Rc::default(),
            schema: Rc::default(),
        }
    }
}

impl Database {
    pub async fn connect(login: &Login) -> Result<Self, Error> {
        let options = OptsBuilder::default()
            .ip_or_hostname(&login.host)
            .tcp_port(login.port)
            .user(Some(&login.user))
            .pass(login.password.as_ref())
            .db_name(login.database.as_ref())
            .ssl_opts(login.tls.as_ref().map(tls_options))
            // Otherwise the client moves to the Unix socket that the server names, without TLS.
            .prefer_socket(false)
            .tcp_keepalive(Some(2 * PATIENCE));
        let mut connection = finish(Conn::new(options)).await.map_err(|error| login.explain(error))?;
        // It is idle for as long as the log is. A primary key that MySQL made up is in the rows, shown or not.
        let session = "SET NAMES utf8mb4, SESSION wait_timeout = 2147483 \
            /*!80030 , SESSION show_gipk_in_create_table_and_information_schema = ON */";
        finish(connection.query_drop(session)).await?;
        Ok(Self { connection, visible: None, visible_gtids: GtidSet::default() })
    }

    pub async fn describe(&mut self) -> Result<Server, Error> {
        let variables: Vec<(String, Option<Vec<u8>>)> = self.query("SHOW GLOBAL VARIABLES").await?;
        let variables: HashMap<_, _> =
            variables.into_iter().filter_map(|(name, value)| Some((name, String::from_utf8(value?).ok()?))).collect();
        let get = |name| variables.get(name).map(String::as_str).ok_or(Error::ODD_ANSWER);
        Ok(Server {
            id: get("server_id")?.parse().map_err(|_| Error::ODD_ANSWER)?,
            uuid: get("server_uuid").ok().map(Rc::from),
            is_mariadb: get("version")?.contains("MariaDB"),
            folds_names: get("lower_case_table_names")? != "0",
            backslash_escapes: !get("sql_mode")?.contains("NO_BACKSLASH_ESCAPES"),
            variables,
        })
    }

    pub async fn log_end(&mut self) -> Result<LogEnd, Error> {
        let rows = self.query_renamed("SHOW MASTER STATUS", "SHOW BINARY LOG STATUS").await?;
        let row = rows.first().ok_or(Error::Lost("keeps no binary log"))?;
        Ok(LogEnd {
            position: Position::new(&cell::<String>(row, 0)?, cell(row, 1)?),
            only: cell(row, 2)?,
            ignored: cell(row, 3)?,
        })
    }

    pub async fn history(&mut self, server: &Server) -> Result<History, Error> {
        if !server.is_mariadb {
            let (unlogged, executed) =
                (self.gtid_variable("gtid_purged").await?, self.gtid_variable("gtid_executed").await?);
            return Ok(History { executed, unlogged });
        }
        let applied = self.gtid_variable("gtid_slave_pos").await?;
        let mut executed = self.gtid_variable("gtid_binlog_state").await?;
        let mut unlogged = GtidSet::default();
        applied.latest().into_values().filter(|gtid| !executed.contains(gtid)).for_each(|gtid| unlogged.insert(gtid));
        executed.merge(&unlogged);
        Ok(History { executed, unlogged })
    }

    /// `SHOW VARIABLES` cuts a long value short.
    async fn gtid_variable(&mut self, name: &str) -> Result<GtidSet, Error> {
        let values: Vec<String> = self.query(&format!("SELECT @@GLOBAL.{name}")).await?;
        values.first().and_then(|text| text.parse().ok()).ok_or(Error::ODD_ANSWER)
    }

    /// Where each file of the log ends, oldest first.
    pub async fn files(&mut self) -> Result<Vec<Position>, Error> {
        let files: Vec<Row> = self.query("SHOW BINARY LOGS").await?;
        files.iter().map(|file| Ok(Position::new(&cell::<String>(file, 0)?, cell(file, 1)?))).collect()
    }

    /// Fails if the log does not reach `position`, backwards or forwards.
    pub async fn must_hold(&mut self, position: &Position) -> Result<(), Error> {
        let files = self.files().await?;
        if files.iter().any(|end| end.file == position.file && position.offset <= end.offset) {
            return Ok(());
        }
        let (oldest, end) = (&files.first().ok_or(Error::ODD_ANSWER)?.file, self.log_end().await?.position);
        let cause = format!(
            "{position} is not in the database's log, which runs from {oldest} to {end}: it has been purged or \
             reset, so the keys written there are unknown. Raising binlog_expire_logs_seconds keeps the log for longer"
        );
        Err(Error::Gap { cause, restart_at: end.to_string() })
    }

    /// Fails if `position` is inside an event.
    pub async fn must_have_event_at(&mut self, position: &Position) -> Result<(), Error> {
        let file = Value::from(&*position.file).as_sql(false);
        let query = format!("SHOW BINLOG EVENTS IN {file} FROM {} LIMIT 1", position.offset);
        // MariaDB refuses such an offset. MySQL goes on to the next event, if there is one.
        let is_whole = match self.query::<Row>(&query).await {
            Err(error) if error.has_code(WRONG_OFFSET) => false,
            events => match events?.first() {
                Some(event) => cell::<u64>(event, 1)? == position.offset,
                None => self.files().await?.contains(position),
            },
        };
        let inside = || Error::BadLog { position: position.to_string(), cause: "no whole event starts there".into() };
        is_whole.then_some(()).ok_or_else(inside)
    }

    /// On MariaDB, waits until other sessions can see the commit that ends at `position`.
    pub async fn wait_for_position(&mut self, position: &Position) -> Result<(), Error> {
        poll_until_visible(async || {
            if self.visible.as_ref() < Some(position) {
                let status: Vec<(String, String)> = self.query("SHOW STATUS LIKE 'Binlog_snapshot_%'").await?;
                let [(_, file), (_, offset)] = &status[..] else { return Err(Error::ODD_ANSWER) };
                self.visible = Some(Position::new(file, offset.parse().map_err(|_| Error::ODD_ANSWER)?));
            }
            Ok(self.visible.as_ref() >= Some(position))
        })
        .await
    }

    /// On MySQL, waits until other sessions can see these transactions.
    pub async fn wait_for_gtids(&mut self, gtids: &GtidSet) -> Result<(), Error> {
        poll_until_visible(async || {
            if !self.visible_gtids.covers(gtids) {
                self.visible_gtids = self.gtid_variable("gtid_executed").await?;
            }
            Ok(self.visible_gtids.covers(gtids))
        })
        .await
    }

    /// The table as it is now; `None` if there is none that this user may see whole.
    pub async fn table(&mut self, name: &TableName) -> Result<Option<Table>, Error> {
        const WHERE: &str = "WHERE TABLE_SCHEMA = ? AND TABLE_NAME = ?";
        let params = || Params::from((&name.schema, &name.table));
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

    pub async fn query<T: FromRow>(&mut self, sql: &str) -> Result<Vec<T>, Error> {
        convert(finish(self.connection.query(sql)).await?)
    }

    /// For a statement that MySQL 8.4 knows only by its new name, and other servers only by the old.
    pub async fn query_renamed(&mut self, name: &str, other_name: &str) -> Result<Vec<Row>, Error> {
        match self.query(name).await {
            Err(error) if error.has_code(SYNTAX_ERROR) => self.query(other_name).await,
            rows => rows,
        }
    }

    async fn execute<T: FromRow>(&mut self, sql: &str, params: Params) -> Result<Vec<T>, Error> {
        convert(finish(self.connection.exec(sql, params)).await?)
    }
}

fn tls_options(tls: &Tls) -> SslOpts {
    let identity = tls.identity.clone().map(|(cert, key)| ClientIdentity::new(cert.into(), key.into()));
    SslOpts::default()
        .with_client_identity(identity)
        .with_danger_tls_hostname_override(tls.server_name.clone())
        .with_root_certs(tls.ca.clone().map(Into::into).into_iter().collect())
        .with_disable_built_in_roots(tls.ca.is_some())
}

/// Waits for mysql_async, and puts its errors in the tailer's terms.
async fn finish<T>(work: impl Future<Output = mysql_async::Result<T>>) -> Result<T, Error> {
    let translate = |error| match error {
        mysql_async::Error::Server(refusal) => {
            Error::Refused { code: refusal.code.to_string(), message: refusal.message }
        }
        mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer) => Error::NoTls,
        mysql_async::Error::Io(IoError::Io(cause)) => Error::Connection(cause),
        mysql_async::Error::Io(tls) => Error::Connection(io::Error::new(io::ErrorKind::InvalidData, tls)),
        other => Error::Connection(io::Error::other(other)),
    };
    in_time(async { work.await.map_err(translate) }).await
}

/// mysql_async's own conversions panic on a value of another type.
fn convert<T: FromRow>(rows: Vec<Row>) -> Result<Vec<T>, Error> {
    rows.into_iter().map(|row| T::from_row_opt(row).map_err(|_| Error::ODD_ANSWER)).collect()
}

fn cell<T: FromValue>(row: &Row, index: usize) -> Result<T, Error> {
    row.get_opt(index).and_then(Result::ok).ok_or(Error::ODD_ANSWER)
}
