//! How a table's columns are stored in its rows, from the table map that precedes them.

use mysql_common::binlog::decimal::decimal_bin_size;
use mysql_common::io::ParseBuf;

use super::little_endian;
use crate::tail::mysql::schema::{Kind, Table, same_column};

pub struct Layout {
    pub formats: Vec<Format>,
    /// Logged only with `binlog_row_metadata=FULL`.
    pub names: Option<Vec<String>>,
}

/// How one column's values are stored. Widths are in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Integer {
        width: usize,
    },
    Float,
    Double,
    Decimal {
        precision: usize,
        scale: usize,
    },
    Bit {
        width: usize,
    },
    Temporal(Temporal),
    Enum {
        width: usize,
    },
    Set {
        width: usize,
    },
    /// `CHAR` and its kin, logged without their padding.
    Padded {
        width: usize,
    },
    /// A length of this width, then the bytes.
    Variable {
        length_width: usize,
    },
    /// The same, but not the value as written: a geometry or a compressed column.
    Opaque {
        length_width: usize,
    },
    /// MySQL's binary JSON, or the edits that an update made to it.
    Json {
        length_width: usize,
    },
}

/// The numbers are digits after the seconds. `Old` formats date from before MySQL 5.6.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Temporal {
    Year,
    Date,
    Time(usize),
    Datetime(usize),
    Timestamp(usize),
    OldTime,
    OldDatetime,
    OldTimestamp,
}

impl Layout {
    pub fn parse(description: &[u8]) -> Option<Self> {
        let mut rest = ParseBuf(description);
        let types = rest.checked_eat_lenenc_str()?;
        let mut metadata = ParseBuf(rest.checked_eat_lenenc_str()?);
        let formats = types.iter().map(|&code| Format::parse(code, &mut metadata));
        let formats = formats.collect::<Option<Vec<_>>>()?;
        let _nullable = rest.checked_eat(formats.len().div_ceil(8))?;
        let names = column_names(rest).filter(|names| names.len() == formats.len());
        Some(Self { formats, names })
    }

    /// Whether these could be rows of exactly this table.
    pub fn matches(&self, table: &Table) -> bool {
        self.formats.len() == table.columns.len() && self.overlaps(table)
    }

    /// Whether the columns that both have agree. Rows can have more: the server keeps hidden
    /// ones at the end for system versioning and for long unique keys.
    pub fn overlaps(&self, table: &Table) -> bool {
        let mut pairs = self.formats.iter().zip(&table.columns);
        pairs.all(|(format, column)| format.can_store(&column.kind))
    }

    /// Where the named column is in a row, and how to read it.
    pub fn find(&self, table: &Table, name: &str) -> Option<(usize, Kind)> {
        let declared = table.index_of(name)?;
        let index = match &self.names {
            Some(names) => names.iter().position(|logged| same_column(logged, name))?,
            None => declared,
        };
        (index < self.formats.len()).then(|| (index, table.columns[declared].kind.clone()))
    }
}

fn column_names(mut optional: ParseBuf<'_>) -> Option<Vec<String>> {
    const COLUMN_NAMES: u8 = 4;
    loop {
        let field = optional.checked_eat_u8()?;
        let mut value = ParseBuf(optional.checked_eat_lenenc_str()?);
        if field == COLUMN_NAMES {
            let names = std::iter::from_fn(|| value.checked_eat_lenenc_str());
            return Some(names.map(|name| String::from_utf8_lossy(name).into()).collect());
        }
    }
}

impl Format {
    fn parse(code: u8, metadata: &mut ParseBuf<'_>) -> Option<Self> {
        let mut byte = || metadata.checked_eat_u8().map(usize::from);
        let at_most = |limit: usize, value: usize| (value <= limit).then_some(value);
        Some(match code {
            1 => Self::Integer { width: 1 },
            2 => Self::Integer { width: 2 },
            9 => Self::Integer { width: 3 },
            3 => Self::Integer { width: 4 },
            8 => Self::Integer { width: 8 },
            4 => byte().map(|_| Self::Float)?,
            5 => byte().map(|_| Self::Double)?,
            246 => {
                let precision = byte()?;
                Self::Decimal { precision, scale: at_most(precision, byte()?)? }
            }
            16 => Self::Bit { width: byte()?.div_ceil(8) + byte()? },
            13 => Self::Temporal(Temporal::Year),
            10 | 14 => Self::Temporal(Temporal::Date),
            19 => Self::Temporal(Temporal::Time(at_most(6, byte()?)?)),
            18 => Self::Temporal(Temporal::Datetime(at_most(6, byte()?)?)),
            17 => Self::Temporal(Temporal::Timestamp(at_most(6, byte()?)?)),
            11 => Self::Temporal(Temporal::OldTime),
            12 => Self::Temporal(Temporal::OldDatetime),
            7 => Self::Temporal(Temporal::OldTimestamp),
            15 => Self::Variable { length_width: length_width(byte()? | byte()? << 8) },
            141 => Self::Opaque { length_width: length_width(byte()? | byte()? << 8) },
            252 => Self::Variable { length_width: at_most(4, byte()?)? },
            245 => Self::Json { length_width: at_most(4, byte()?)? },
            140 | 242 | 255 => Self::Opaque { length_width: at_most(4, byte()?)? },
            254 => match (byte()?, byte()?) {
                (247, width) => Self::Enum { width },
                (248, width) => Self::Set { width },
                // Two high bits of the width are kept, inverted, in the type's byte.
                (real_type, low) => Self::Padded { width: (!real_type & 0x30) << 4 | low },
            },
            _ => return None,
        })
    }

    /// Takes one value's bytes off the front of `row`.
    pub fn take<'a>(self, row: &mut &'a [u8]) -> Option<&'a [u8]> {
        let mut length = |width| usize::try_from(little_endian(row.split_off(..width)?)).ok();
        let size = match self {
            Self::Integer { width } | Self::Bit { width } | Self::Enum { width } | Self::Set { width } => width,
            Self::Float => 4,
            Self::Double => 8,
            Self::Decimal { precision, scale } => decimal_bin_size(precision, scale),
            Self::Temporal(temporal) => temporal.width(),
            Self::Padded { width } => length(length_width(width))?,
            Self::Variable { length_width } | Self::Opaque { length_width } | Self::Json { length_width } => {
                length(length_width)?
            }
        };
        row.split_off(..size)
    }

    fn can_store(self, kind: &Kind) -> bool {
        match kind {
            Kind::Signed | Kind::Unsigned => matches!(self, Self::Integer { .. }),
            Kind::Number => matches!(self, Self::Float | Self::Double | Self::Decimal { .. } | Self::Bit { .. }),
            Kind::Temporal => matches!(self, Self::Temporal(_)),
            Kind::Text(_) | Kind::Binary => {
                matches!(self, Self::Padded { .. } | Self::Variable { .. } | Self::Opaque { .. } | Self::Json { .. })
            }
            Kind::Enum(_) => matches!(self, Self::Enum { .. }),
            Kind::Set(_) => matches!(self, Self::Set { .. }),
            Kind::Uuid | Kind::Inet => matches!(self, Self::Padded { .. }),
            Kind::Unsized => false,
            Kind::Other => true,
        }
    }
}

impl Temporal {
    fn width(self) -> usize {
        match self {
            Self::Year => 1,
            Self::Date | Self::OldTime => 3,
            Self::OldTimestamp => 4,
            Self::OldDatetime => 8,
            Self::Time(digits) => 3 + digits.div_ceil(2),
            Self::Timestamp(digits) => 4 + digits.div_ceil(2),
            Self::Datetime(digits) => 5 + digits.div_ceil(2),
        }
    }
}

fn length_width(longest: usize) -> usize {
    if longest > 255 { 2 } else { 1 }
}
