//! Where the database is and how to log in to it.

use std::io;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};
use url::{Host, Url};

use super::Error;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    MySql,
    Postgres,
}

/// Not `Debug`, because it holds the password.
pub struct Login {
    pub protocol: Protocol,
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: Option<String>,
    pub database: Option<String>,
    pub tls: Option<Tls>,
}

/// The contents of the files, as PEM or DER.
pub struct Tls {
    pub ca: Option<Vec<u8>>,
    /// A certificate and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    pub server_name: Option<String>,
}

impl Login {
    /// Gives no reason for a failure, since that could quote a piece of the password.
    pub fn from_url(text: &str) -> Option<Self> {
        let url = Url::parse(text).ok().filter(|_| !text.contains(['?', '#']))?;
        let (protocol, usual_port) = match url.scheme() {
            "mysql" => (Protocol::MySql, 3306),
            "postgres" | "postgresql" => (Protocol::Postgres, 5432),
            _ => return None,
        };
        let decode = |part: &str| Some(percent_decode_str(part).decode_utf8_lossy().into_owned());
        let named = |part: &str| decode(part).filter(|name| !name.is_empty());
        let database = url.path_segments().and_then(|mut path| named(path.next()?));
        if protocol == Protocol::Postgres && database.is_none() {
            return None;
        }
        Some(Self {
            protocol,
            host: match url.host()? {
                Host::Ipv6(address) => address.to_string(),
                host => host.to_string(),
            },
            port: url.port().unwrap_or(usual_port),
            user: named(url.username())?,
            password: url.password().and_then(decode),
            database,
            tls: None,
        })
    }

    /// Adds the address, and what to check, to a failure to connect or log in.
    pub fn explain(&self, error: Error) -> Error {
        let (cause, advice) = match error {
            Error::Refused { message, .. } => (
                message,
                "check the user, its password (password_file or MEMROUTER_TAIL_PASSWORD) and whether it requires \"tls\"",
            ),
            Error::NoTls => ("it does not offer TLS".into(), "give it a certificate and a key, or remove \"tls\""),
            Error::Connection(cause) if cause.kind() == io::ErrorKind::InvalidData && self.tls.is_some() => {
                (cause.to_string(), "check the files and the server_name in \"tls\"")
            }
            Error::Connection(cause) => (cause.to_string(), "check \"source\" and that the server is running"),
            other => (other.to_string(), "check \"source\""),
        };
        Error::Connect { address: format!("{}:{}", self.host, self.port), cause, advice }
    }
}

impl Tls {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, and needs only a C compiler to build")]
    pub fn client_config(&self) -> Result<ClientConfig, String> {
        let mut roots = RootCertStore::empty();
        match &self.ca {
            Some(ca) => {
                for certificate in certificates(ca) {
                    roots.add(certificate).map_err(|error| format!("tls.ca: not a certificate: {error}"))?;
                }
            }
            None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
        }
        let builder = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(|error| format!("tls: {error}"))?
            .with_root_certificates(roots);
        let Some((cert, key)) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        let key = PrivateKeyDer::from_pem_slice(key)
            .or_else(|_| PrivateKeyDer::try_from(key.clone()))
            .map_err(|_| "tls.key: not a private key")?;
        builder.with_client_auth_cert(certificates(cert), key).map_err(|error| format!("tls.cert and tls.key: {error}"))
    }
}

fn certificates(file: &[u8]) -> Vec<CertificateDer<'static>> {
    let from_pem: Vec<_> = CertificateDer::pem_slice_iter(file).flatten().collect();
    if from_pem.is_empty() { vec![file.to_vec().into()] } else { from_pem }
}
