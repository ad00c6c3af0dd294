//! The kinds of error that a route file can name.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ErrorKind {
    Timeout,
    ConnectTimeout,
    ConnectError,
    /// The server is marked down.
    Tko,
    Busy,
    TryAgain,
    Shutdown,
    LocalError,
    RemoteError,
    DeadlineExceeded,
    ClientError,
    /// One of mcrouter's that only an `ErrorRoute` gives here.
    Other,
}

impl ErrorKind {
    /// mcrouter's names, without their `mc_res_` prefix.
    pub(in crate::config) const NAMES: [(&str, Self); 23] = [
        ("timeout", Self::Timeout),
        ("connect_timeout", Self::ConnectTimeout),
        ("connect_error", Self::ConnectError),
        ("tko", Self::Tko),
        ("busy", Self::Busy),
        ("try_again", Self::TryAgain),
        ("shutdown", Self::Shutdown),
        ("local_error", Self::LocalError),
        ("remote_error", Self::RemoteError),
        ("deadline_exceeded", Self::DeadlineExceeded),
        ("client_error", Self::ClientError),
        ("ooo", Self::Other),
        ("aborted", Self::Other),
        ("overloaded", Self::Other),
        ("bad_key", Self::Other),
        ("bad_value", Self::Other),
        ("bad_command", Self::Other),
        ("bad_flags", Self::Other),
        ("bad_exptime", Self::Other),
        ("bad_lease_id", Self::Other),
        ("bad_cas_id", Self::Other),
        ("permission_denied", Self::Other),
        ("hot_key", Self::Other),
    ];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ErrorSet(u16);

impl ErrorSet {
    /// What fails over unless a route says otherwise: every kind listed before `ClientError`.
    pub const FAILOVER: Self = Self((1 << ErrorKind::ClientError as u16) - 1);

    pub fn contains(self, kind: ErrorKind) -> bool {
        self.0 & (1 << kind as u16) != 0
    }
}

impl FromIterator<ErrorKind> for ErrorSet {
    fn from_iter<I: IntoIterator<Item = ErrorKind>>(kinds: I) -> Self {
        Self(kinds.into_iter().fold(0, |set, k| set | 1 << k as u16))
    }
}
