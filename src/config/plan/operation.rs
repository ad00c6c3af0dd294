//! The commands that a route file can tell apart.

/// The meta commands have no names of their own: `mg`, `ms`, `md` and `ma`
/// follow `Get`, `Set`, `Delete` and `Incr`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    Get,
    Gets,
    Gat,
    Gats,
    Metaget,
    LeaseGet,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas,
    LeaseSet,
    Incr,
    Decr,
    Delete,
    Touch,
}

impl Operation {
    /// In the order of `operation as usize`.
    pub const ALL: [Self; 17] = [
        Self::Get,
        Self::Gets,
        Self::Gat,
        Self::Gats,
        Self::Metaget,
        Self::LeaseGet,
        Self::Set,
        Self::Add,
        Self::Replace,
        Self::Append,
        Self::Prepend,
        Self::Cas,
        Self::LeaseSet,
        Self::Incr,
        Self::Decr,
        Self::Delete,
        Self::Touch,
    ];

    /// The key of its policy in `operation_policies`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "get",
            Self::Gets => "gets",
            Self::Gat => "gat",
            Self::Gats => "gats",
            Self::Metaget => "metaget",
            Self::LeaseGet => "lease-get",
            Self::Set => "set",
            Self::Add => "add",
            Self::Replace => "replace",
            Self::Append => "append",
            Self::Prepend => "prepend",
            Self::Cas => "cas",
            Self::LeaseSet => "lease-set",
            Self::Incr => "incr",
            Self::Decr => "decr",
            Self::Delete => "delete",
            Self::Touch => "touch",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|op| op.name() == name)
    }
}
