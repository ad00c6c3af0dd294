//! A certificate authority for one test.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd};
use tempfile::TempDir;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
    /// The path of its own certificate.
    pub ca: String,
}

/// The paths of a certificate and its key.
pub struct Identity {
    pub cert: String,
    pub key: String,
}

impl Authority {
    pub fn new() -> Authority {
        let (mut settings, folder) = (CertificateParams::default(), TempDir::new().unwrap());
        settings.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        settings.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(settings, KeyPair::generate().unwrap()).unwrap();
        let ca = format!("{}/ca.pem", folder.path().display());
        fs::write(&ca, issuer.pem()).unwrap();
        Authority { issuer, folder, ca }
    }

    pub fn issue(&self, name: &str) -> Identity {
        self.issue_until(name, 4000)
    }

    pub fn issue_until(&self, name: &str, year: i32) -> Identity {
        let (mut settings, key) = (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        settings.not_after = date_time_ymd(year, 1, 1);
        let path = |ending| format!("{}/{name}-{year}.{ending}", self.folder.path().display());
        fs::write(path("pem"), settings.signed_by(&key, &self.issuer).unwrap().pem()).unwrap();
        fs::write(path("key"), key.serialize_pem()).unwrap();
        Identity { cert: path("pem"), key: path("key") }
    }
}

impl Identity {
    /// The value of `-o` for `memcached -Z`.
    pub fn for_memcached(&self) -> String {
        format!("ssl_chain_cert={},ssl_key={}", self.cert, self.key)
    }
}
