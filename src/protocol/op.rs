//! The commands that carry a key, as a table.

/// What a command does to its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Read,
    Store,
    Arithmetic,
    Touch,
    Delete,
}

macro_rules! ops {
    ($($op:ident $name:literal $class:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Op { $($op,)* }

        impl Op {
            pub const ALL: [Op; [$($name,)*].len()] = [$(Op::$op,)*];

            /// The command as it is spelled on the wire.
            pub fn name(self) -> &'static str {
                match self { $(Op::$op => $name,)* }
            }

            pub fn class(self) -> Class {
                match self { $(Op::$op => Class::$class,)* }
            }

            #[inline]
            pub fn from_name(name: &[u8]) -> Option<Op> {
                $(if name == $name.as_bytes() { return Some(Op::$op); })*
                None
            }
        }
    };
}

// In an order that makes each of the tests below a comparison of ranges.
ops! {
    Get "get" Read,
    Gets "gets" Read,
    Gat "gat" Read,
    Gats "gats" Read,
    LeaseGet "lease-get" Read,
    Metaget "metaget" Read,
    Mg "mg" Read,
    Me "me" Read,
    Md "md" Delete,
    Ma "ma" Arithmetic,
    Ms "ms" Store,
    Set "set" Store,
    Add "add" Store,
    Replace "replace" Store,
    Append "append" Store,
    Prepend "prepend" Store,
    Cas "cas" Store,
    LeaseSet "lease-set" Store,
    Incr "incr" Arithmetic,
    Decr "decr" Arithmetic,
    Touch "touch" Touch,
    Delete "delete" Delete,
}

impl Op {
    pub fn is_meta(self) -> bool {
        matches!(self, Op::Mg | Op::Ms | Op::Md | Op::Ma | Op::Me)
    }

    pub fn is_read(self) -> bool {
        self.class() == Class::Read
    }

    /// Whether it can leave a new value behind.
    pub fn writes_value(self) -> bool {
        matches!(self.class(), Class::Store | Class::Arithmetic)
    }

    /// Whether memcached answers it with `VALUE` blocks and `END`.
    pub fn is_text_get(self) -> bool {
        matches!(self, Op::Get | Op::Gets | Op::Gat | Op::Gats)
    }

    /// Whether it has no effect, so that it can be merged with its like or asked twice.
    pub fn is_plain_get(self) -> bool {
        matches!(self, Op::Get | Op::Gets)
    }

    pub fn is_gat(self) -> bool {
        matches!(self, Op::Gat | Op::Gats)
    }

    pub fn returns_cas(self) -> bool {
        matches!(self, Op::Gets | Op::Gats)
    }

    /// Those that a route file can tell apart.
    pub fn routed() -> impl Iterator<Item = Op> {
        Op::ALL.into_iter().filter(|op| !op.is_meta())
    }

    /// The text command whose route this one follows.
    pub fn text_equivalent(self) -> Op {
        match self {
            Op::Mg | Op::Me => Op::Get,
            Op::Ms => Op::Set,
            Op::Md => Op::Delete,
            Op::Ma => Op::Incr,
            text => text,
        }
    }
}
