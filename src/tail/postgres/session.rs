//! A logged-in connection to PostgreSQL, made of postgres-protocol's messages.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::{DataRowBody, ErrorResponseBody, Header, Message};
use postgres_protocol::message::frontend;
use serde::de::DeserializeOwned;

use crate::tail::Error;
use crate::tail::connection::{Connection, in_time};
use crate::tail::login::Login;

/// These override what the server, the database and the user have set.
const SETTINGS: [(&str, &str); 13] = [
    ("application_name", "memrouter"),
    ("search_path", "pg_catalog"),
    // How values are spelled.
    ("client_encoding", "UTF8"),
    ("DateStyle", "ISO"),
    ("TimeZone", "UTC"),
    ("IntervalStyle", "iso_8601"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    // A session is idle for as long as the log is, and making a slot waits for open transactions.
    ("idle_session_timeout", "0"),
    ("statement_timeout", "0"),
    ("lock_timeout", "0"),
    // A server that is busy with unpublished rows speaks only every half of this, which has to be
    // within our patience.
    ("wal_sender_timeout", "20s"),
    ("jit", "off"),
];

pub struct Session(Connection);

impl Session {
    pub async fn connect(login: &Login) -> Result<Self, Error> {
        in_time(Self::log_in(login, "false")).await.map_err(|error| login.explain(error))
    }

    /// Takes replication commands as well as SQL.
    pub async fn connect_for_replication(login: &Login) -> Result<Self, Error> {
        in_time(Self::log_in(login, "database")).await
    }

    /// Each row as a `T` with fields named for the columns.
    pub async fn select<T: DeserializeOwned>(&mut self, query: &str) -> Result<Vec<T>, Error> {
        let rows = self.run(&format!("SELECT to_json(found) FROM ({query}) found")).await?;
        rows.iter().map(|row| serde_json::from_str(&row.concat()).map_err(|_| Error::ODD_ANSWER)).collect()
    }

    /// Rows as text, with NULL as an empty string.
    pub async fn run(&mut self, command: &str) -> Result<Vec<Vec<String>>, Error> {
        in_time(self.run_without_deadline(command)).await
    }

    pub async fn run_without_deadline(&mut self, command: &str) -> Result<Vec<Vec<String>>, Error> {
        self.send(|out| frontend::query(command, out)).await?;
        let mut rows = Vec::new();
        loop {
            match self.receive().await? {
                Message::DataRow(row) => rows.push(cells(&row).map_err(|_| Error::ODD_ANSWER)?),
                Message::ReadyForQuery(_) => return Ok(rows),
                _ => {}
            }
        }
    }

    /// Runs a command after which both sides send only copy data.
    pub async fn start_copy(&mut self, command: &str) -> Result<(), Error> {
        // postgres-protocol does not know CopyBothResponse.
        const COPY_BOTH: u8 = b'W';
        self.send(|out| frontend::query(command, out)).await?;
        loop {
            match Header::parse(&self.0.input).map_err(|_| Error::ODD_ANSWER)? {
                Some(header) if self.0.input.len() > header.len() as usize => {
                    if header.tag() == COPY_BOTH {
                        self.0.input.advance(header.len() as usize + 1);
                        return Ok(());
                    }
                    self.receive().await?;
                }
                _ => self.0.receive().await?,
            }
        }
    }

    /// Loses nothing if it is cancelled.
    pub async fn receive_copy(&mut self) -> Result<Option<Bytes>, Error> {
        match self.receive().await? {
            Message::CopyData(data) => Ok(Some(data.into_bytes())),
            Message::NoticeResponse(_) | Message::ParameterStatus(_) => Ok(None),
            _ => Err(Error::Lost("ended the log stream")),
        }
    }

    pub async fn send_copy(&mut self, data: &[u8]) -> Result<(), Error> {
        in_time(self.send(|out| frontend::CopyData::new(data).map(|message| message.write(out)))).await
    }

    pub fn has_input(&mut self) -> bool {
        self.0.has_input()
    }

    async fn log_in(login: &Login, replication: &str) -> Result<Self, Error> {
        let mut connection = Connection::open(login).await?;
        if let Some(tls) = &login.tls {
            let mut request = BytesMut::new();
            frontend::ssl_request(&mut request);
            connection.send(&request).await?;
            connection.receive().await?;
            if connection.input != b"S"[..] {
                return Err(Error::NoTls);
            }
            connection = connection.secure(tls, &login.host).await?;
        }
        let mut session = Self(connection);
        let database = login.database.as_deref().unwrap_or_default();
        let who = [("user", login.user.as_str()), ("database", database), ("replication", replication)];
        session.send(|out| frontend::startup_message(who.into_iter().chain(SETTINGS), out)).await?;

        let password = login.password.as_deref().unwrap_or_default().as_bytes();
        loop {
            match session.receive().await? {
                Message::AuthenticationSasl(_) => session.scram(password).await?,
                Message::AuthenticationMd5Password(challenge) => {
                    let hash = md5_hash(login.user.as_bytes(), password, challenge.salt());
                    session.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
                }
                Message::AuthenticationCleartextPassword if login.tls.is_some() => {
                    session.send(|out| frontend::password_message(password, out)).await?;
                }
                Message::AuthenticationOk
                | Message::ParameterStatus(_)
                | Message::BackendKeyData(_)
                | Message::NoticeResponse(_) => {}
                Message::ReadyForQuery(_) => return Ok(session),
                _ => return Err(Error::Lost("wants a login other than SCRAM, MD5, or a plain password over TLS")),
            }
        }
    }

    async fn scram(&mut self, password: &[u8]) -> Result<(), Error> {
        let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
        self.send(|out| frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out)).await?;
        let Message::AuthenticationSaslContinue(challenge) = self.receive().await? else {
            return Err(Error::ODD_ANSWER);
        };
        scram.update(challenge.data()).map_err(Error::Connection)?;
        self.send(|out| frontend::sasl_response(scram.message(), out)).await?;
        let Message::AuthenticationSaslFinal(proof) = self.receive().await? else { return Err(Error::ODD_ANSWER) };
        scram.finish(proof.data()).map_err(Error::Connection)
    }

    async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<(), Error> {
        let mut bytes = BytesMut::new();
        write(&mut bytes).map_err(Error::Connection)?;
        self.0.send(&bytes).await
    }

    /// After an error the session is out of step, and must be dropped.
    async fn receive(&mut self) -> Result<Message, Error> {
        loop {
            match Message::parse(&mut self.0.input).map_err(|_| Error::ODD_ANSWER)? {
                Some(Message::ErrorResponse(error)) => return Err(refusal(&error)),
                Some(message) => return Ok(message),
                None => self.0.receive().await?,
            }
        }
    }
}

fn cells(row: &DataRowBody) -> io::Result<Vec<String>> {
    let text = |range| String::from_utf8_lossy(row.buffer().get(range).unwrap_or_default()).into_owned();
    row.ranges().map(|range| Ok(range.map(text).unwrap_or_default())).collect()
}

fn refusal(error: &ErrorResponseBody) -> Error {
    let field = |wanted| {
        let found = error.fields().find(|field| Ok(field.type_() == wanted)).ok()??;
        Some(String::from_utf8_lossy(found.value_bytes()).into_owned())
    };
    // The message, its detail and its hint.
    let parts: Vec<_> = b"MDH".iter().copied().filter_map(field).collect();
    Error::Refused { code: field(b'C').unwrap_or_default(), message: parts.join(": ") }
}
