//! The connection that carries the binary log, made of mysql_common's packets.
//!
//! mysql_async cannot ask MariaDB for GTIDs and for the statements behind rows at once, since that
//! takes a flag which it masks. It also unpacks a compressed transaction in memory, whole.

use bytes::BytesMut;
use mysql_common::constants::{CapabilityFlags as Can, Command};
use mysql_common::io::ParseBuf;
use mysql_common::packets::{
    AuthPlugin, AuthSwitchRequest, BinlogDumpFlags, ComBinlogDump, ErrPacket, HandshakePacket, HandshakeResponse,
    SslRequest,
};
use mysql_common::proto::MySerialize;
use mysql_common::proto::codec::PacketCodec;

use super::position::Position;
use crate::tail::Error;
use crate::tail::connection::{Connection, in_time};
use crate::tail::login::Login;

/// An event holds a row twice, so it can exceed the server's own `max_allowed_packet`.
const MAX_PACKET: u32 = u32::MAX;
const UTF8MB4: u8 = 45;
const MARIADB_SEND_ANNOTATIONS: u16 = 2;

/// Says that the reader knows checksums and MariaDB's GTIDs. Heartbeats, in nanoseconds, tell a
/// quiet database from a lost one.
const SESSION: &str = "SET @master_binlog_checksum = 'CRC32', @source_binlog_checksum = 'CRC32', \
    @master_heartbeat_period = 1000000000, @source_heartbeat_period = 1000000000, @mariadb_slave_capability = 4";

const OK: u8 = 0x00;
const MORE: u8 = 0x01;
const SWITCH: u8 = 0xfe;
const REFUSAL: u8 = 0xff;

pub struct Dump {
    connection: Connection,
    codec: PacketCodec,
}

impl Dump {
    pub async fn open(login: &Login, is_mariadb: bool, from: &Position) -> Result<Self, Error> {
        let mut dump = in_time(Self::log_in(login)).await.map_err(|error| login.explain(error))?;
        dump.codec.reset_seq_id();
        dump.send(&[&[Command::COM_QUERY as u8], SESSION.as_bytes()].concat()).await?;
        dump.receive().await?;
        // The server drops a reader when another comes with the same id. Replicas' ids are
        // seldom this high.
        let request = ComBinlogDump::new(fastrand::u32(0xf000_0000..))
            .with_filename(from.file.as_bytes())
            .with_pos(from.offset as u32)
            .with_flags(BinlogDumpFlags::from_bits_retain(if is_mariadb { MARIADB_SEND_ANNOTATIONS } else { 0 }));
        dump.codec.reset_seq_id();
        dump.send(&serialize(&request)).await?;
        Ok(dump)
    }

    pub fn has_more(&mut self) -> bool {
        self.connection.has_input()
    }

    /// An event, from its header to its checksum.
    pub async fn next(&mut self) -> Result<BytesMut, Error> {
        let mut packet = self.receive().await?;
        match packet.first() {
            Some(&OK) => Ok(packet.split_off(1)),
            _ => Err(Error::Lost("ended the log stream")),
        }
    }

    async fn log_in(login: &Login) -> Result<Self, Error> {
        let mut dump = Self { connection: Connection::open(login).await?, codec: PacketCodec::default() };
        dump.codec.max_allowed_packet = MAX_PACKET as usize;
        let greeting = dump.receive().await?;
        let greeting: HandshakePacket<'_> = ParseBuf(&greeting).parse(()).map_err(|_| Error::ODD_ANSWER)?;
        let mut capabilities = Can::CLIENT_PROTOCOL_41 | Can::CLIENT_SECURE_CONNECTION | Can::CLIENT_LONG_PASSWORD;
        capabilities |= Can::CLIENT_PLUGIN_AUTH;
        if let Some(tls) = &login.tls {
            if !greeting.capabilities().contains(Can::CLIENT_SSL) {
                return Err(Error::NoTls);
            }
            capabilities |= Can::CLIENT_SSL;
            dump.send(&serialize(&SslRequest::new(capabilities, MAX_PACKET, UTF8MB4))).await?;
            dump.connection = dump.connection.secure(tls, &login.host).await?;
        }
        let plugin = match greeting.auth_plugin() {
            Some(AuthPlugin::CachingSha2Password) => AuthPlugin::CachingSha2Password,
            _ => AuthPlugin::MysqlNativePassword,
        };
        let nonce = greeting.nonce();
        let response = HandshakeResponse::new(
            Some(scramble(&plugin, login, &nonce)?),
            greeting.server_version_parsed().unwrap_or_default(),
            Some(login.user.as_bytes()),
            None::<&[u8]>,
            Some(plugin),
            capabilities,
            None,
            MAX_PACKET,
        );
        dump.send(&serialize(&response)).await?;
        dump.answer_challenges(login, nonce).await?;
        Ok(dump)
    }

    async fn answer_challenges(&mut self, login: &Login, mut nonce: Vec<u8>) -> Result<(), Error> {
        // The steps of caching_sha2_password.
        const WANTS_KEY: u8 = 2;
        const ACCEPTED: u8 = 3;
        const WANTS_PASSWORD: u8 = 4;
        let password = [login.password.as_deref().unwrap_or_default().as_bytes(), b"\0"].concat();
        loop {
            let packet = self.receive().await?;
            match &packet[..] {
                [OK, ..] => return Ok(()),
                [SWITCH, ..] => {
                    let switch: AuthSwitchRequest<'_> = ParseBuf(&packet).parse(()).map_err(|_| Error::ODD_ANSWER)?;
                    nonce = switch.plugin_data().into();
                    self.send(&scramble(&switch.auth_plugin(), login, &nonce)?).await?;
                }
                [MORE, ACCEPTED] => {}
                [MORE, WANTS_PASSWORD] if login.tls.is_some() => self.send(&password).await?,
                [MORE, WANTS_PASSWORD] => self.send(&[WANTS_KEY]).await?,
                [MORE, key @ ..] if key.starts_with(b"-----BEGIN") => {
                    let masked: Vec<_> = password.iter().zip(nonce.iter().cycle()).map(|(a, b)| a ^ b).collect();
                    self.send(&mysql_common::crypto::encrypt(&masked, key)).await?;
                }
                _ => return Err(Error::ODD_ANSWER),
            }
        }
    }

    async fn send(&mut self, mut packet: &[u8]) -> Result<(), Error> {
        let mut framed = BytesMut::new();
        self.codec.encode(&mut packet, &mut framed).map_err(|error| Error::Connection(std::io::Error::other(error)))?;
        in_time(self.connection.send(&framed)).await
    }

    async fn receive(&mut self) -> Result<BytesMut, Error> {
        let mut packet = BytesMut::new();
        while !self.codec.decode(&mut self.connection.input, &mut packet).map_err(|_| Error::ODD_ANSWER)? {
            in_time(self.connection.receive()).await?;
        }
        if packet.first() != Some(&REFUSAL) {
            return Ok(packet);
        }
        // One that comes in place of the greeting has no SQLSTATE.
        let form = if packet.get(3) == Some(&b'#') { Can::CLIENT_PROTOCOL_41 } else { Can::empty() };
        Err(match ParseBuf(&packet).parse(form) {
            Ok(ErrPacket::Error(refusal)) => {
                Error::Refused { code: refusal.error_code().to_string(), message: refusal.message_str().into() }
            }
            _ => Error::ODD_ANSWER,
        })
    }
}

fn scramble(plugin: &AuthPlugin<'_>, login: &Login, nonce: &[u8]) -> Result<Vec<u8>, Error> {
    if !matches!(plugin, AuthPlugin::MysqlNativePassword | AuthPlugin::CachingSha2Password) {
        return Err(Error::Lost("wants a login other than caching_sha2_password or mysql_native_password"));
    }
    Ok(plugin.gen_data(login.password.as_deref(), nonce).map(|data| data.to_vec()).unwrap_or_default())
}

fn serialize(packet: &impl MySerialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.serialize(&mut bytes);
    bytes
}
