//! TLS settings for both sides, which follow their files as those are replaced.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::verify_server_cert_signed_by_trust_anchor;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring, verify_tls12_signature, verify_tls13_signature};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{self, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};

use crate::config::{FileVersion, Identity, Tls, Verify};

/// Something made from files, and made again when they change.
pub struct Following<T> {
    paths: Vec<PathBuf>,
    make: Box<dyn Fn() -> Result<T, String> + Send + Sync>,
    current: Mutex<(Vec<Option<FileVersion>>, Arc<T>)>,
}

impl<T> Following<T> {
    fn new(
        ca: Option<&PathBuf>,
        identity: Option<&Identity>,
        make: impl Fn() -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Self, String> {
        let paths: Vec<PathBuf> =
            identity.iter().flat_map(|identity| [&identity.cert, &identity.key]).chain(ca).cloned().collect();
        let versions = paths.iter().map(|path| FileVersion::of(path)).collect();
        Ok(Following { current: Mutex::new((versions, Arc::new(make()?))), paths, make: Box::new(make) })
    }

    /// Files that do not load, as when only half a pair has been replaced, leave the old ones in use.
    pub fn current(&self) -> Arc<T> {
        let versions: Vec<_> = self.paths.iter().map(|path| FileVersion::of(path)).collect();
        let mut current = self.current.lock();
        if current.0 != versions {
            current.0 = versions;
            match (self.make)() {
                Ok(made) => current.1 = Arc::new(made),
                Err(error) => tracing::error!("the old certificates stay in use: {error}"),
            }
        }
        current.1.clone()
    }
}

/// For connections to servers.
pub fn client(tls: &Tls) -> Result<Following<ClientConfig>, String> {
    let settings = tls.clone();
    Following::new(tls.ca.as_ref(), tls.identity.as_ref(), move || {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(text)?;
        let builder = match settings.verify {
            Verify::ChainAndName => builder.with_root_certificates(roots(settings.ca.as_deref())?),
            lenient => {
                let roots = (lenient == Verify::Chain).then(|| roots(settings.ca.as_deref())).transpose()?;
                builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyName { roots, provider: provider() }))
            }
        };
        match &settings.identity {
            Some(identity) => with_identity(identity, |chain, key| builder.with_client_auth_cert(chain, key)),
            None => Ok(builder.with_no_client_auth()),
        }
    })
}

/// For connections from clients. With `ca`, a client's certificate is checked if it shows one.
pub fn server(
    identity: Identity,
    ca: Option<PathBuf>,
    requires_certificate: bool,
) -> Result<Following<ServerConfig>, String> {
    Following::new(ca.clone().as_ref(), Some(&identity.clone()), move || {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(text)?;
        let builder = match &ca {
            None => builder.with_no_client_auth(),
            Some(ca) => {
                let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots(Some(ca))?), provider());
                let verifier = if requires_certificate { verifier } else { verifier.allow_unauthenticated() };
                builder.with_client_cert_verifier(verifier.build().map_err(text)?)
            }
        };
        with_identity(&identity, |chain, key| builder.with_single_cert(chain, key))
    })
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, and needs only a C compiler to build")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(chain) if chain.is_empty() => Err(format!("{} holds no PEM certificate", path.display())),
        read => read.map_err(|error| format!("cannot read certificates from {}: {error}", path.display())),
    }
}

/// The system's, unless a file is named.
fn roots(ca: Option<&Path>) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        ca.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?,
    );
    match (roots.is_empty(), ca) {
        (false, _) => Ok(roots),
        (true, Some(ca)) => Err(format!("{} holds no usable certificate", ca.display())),
        (true, None) => Err("the system has no root certificates; name a file of them with \"ca\"".into()),
    }
}

fn with_identity<T>(
    Identity { cert, key }: &Identity,
    finish: impl FnOnce(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) -> Result<T, rustls::Error>,
) -> Result<T, String> {
    let chain = certificates(cert)?;
    let secret = PrivateKeyDer::from_pem_file(key)
        .map_err(|error| format!("cannot read a private key from {}: {error}", key.display()))?;
    finish(chain, secret).map_err(|error| format!("cannot use {} with {}: {error}", cert.display(), key.display()))
}

/// mcrouter's checks: never the name, and the chain only on request.
#[derive(Debug)]
struct AnyName {
    roots: Option<RootCertStore>,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let algorithms = self.provider.signature_verification_algorithms.all;
            verify_server_cert_signed_by_trust_anchor(
                &ParsedCertificate::try_from(certificate)?,
                roots,
                chain,
                now,
                algorithms,
            )?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        // A server that is not checked proves nothing by signing, and may have an old kind of certificate.
        match self.roots {
            Some(_) => {
                verify_tls12_signature(message, certificate, signed, &self.provider.signature_verification_algorithms)
            }
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match self.roots {
            Some(_) => {
                verify_tls13_signature(message, certificate, signed, &self.provider.signature_verification_algorithms)
            }
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
