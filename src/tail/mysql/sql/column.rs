//! A column's definition, as `ALTER TABLE` and `information_schema` write it.

use super::cursor::{Cursor, tokenize};
use crate::tail::mysql::schema::{Column, Kind};

#[derive(Debug, PartialEq)]
pub struct Definition {
    pub name: String,
    /// Text has an empty character set if it takes the table's.
    kind: Kind,
    pub place: Option<Place>,
}

#[derive(Debug, PartialEq)]
pub enum Place {
    First,
    After(String),
}

impl Definition {
    /// `None` for a type that is not known here.
    pub fn parse(mut cursor: Cursor<'_>) -> Option<Self> {
        let name = cursor.text()?;
        let (kind, place) = parse_type(cursor)?;
        Some(Self { name, kind, place })
    }

    pub fn column(&self, table_charset: &str) -> Column {
        Column { name: self.name.clone(), kind: with_default_charset(&self.kind, table_charset) }
    }
}

/// From `COLUMN_TYPE` and `CHARACTER_SET_NAME` in `information_schema.COLUMNS`.
pub fn kind_of(column_type: &str, charset: &str) -> Kind {
    if column_type.ends_with(") /* mariadb-5.3 */") {
        return Kind::Unsized;
    }
    // MySQL's, which is binary. MariaDB's shows as longtext.
    if column_type == "json" {
        return Kind::Other;
    }
    parse_type(Cursor(&tokenize(column_type.as_bytes(), true)))
        .map_or(Kind::Other, |(kind, _)| with_default_charset(&kind, charset))
}

/// Takes `CHARACTER SET x` or `COLLATE x_y` if it comes next, and gives the character set.
pub fn eat_charset(cursor: &mut Cursor<'_>) -> Option<String> {
    cursor.eat_any(&["CHARACTER SET", "CHAR SET", "CHARSET", "COLLATE"])?;
    cursor.eat_symbol(b'=');
    let name = cursor.text()?.to_lowercase();
    // MariaDB's uca1400 collations suit several character sets and name none.
    let charset = name.split('_').next().filter(|&charset| !matches!(charset, "uca1400" | "default"))?;
    Some(charset.into())
}

pub fn text_in(charset: &str) -> Kind {
    match charset {
        "binary" => Kind::Binary,
        _ => Kind::Text(charset.into()),
    }
}

fn with_default_charset(kind: &Kind, default: &str) -> Kind {
    match kind {
        Kind::Text(charset) if charset.is_empty() => text_in(default),
        kind => kind.clone(),
    }
}

fn parse_type(mut cursor: Cursor<'_>) -> Option<(Kind, Option<Place>)> {
    let name = cursor.text()?.to_lowercase();
    let mut members = || {
        let member = |mut item: Cursor<'_>| {
            // Anything longer is a literal with a prefix, such as X'41'.
            let text = item.text().filter(|_| item.is_empty())?;
            Some(text.trim_end_matches(' ').to_owned())
        };
        cursor.group()?.list().map(member).collect::<Option<Vec<_>>>()
    };
    let mut kind = match name.as_str() {
        "tinyint" | "smallint" | "mediumint" | "int" | "integer" | "bigint" | "bool" | "boolean" => Kind::Signed,
        "serial" => Kind::Unsigned,
        "decimal" | "dec" | "numeric" | "fixed" | "float" | "double" | "real" | "bit" => Kind::Number,
        "year" | "date" | "time" | "datetime" | "timestamp" => Kind::Temporal,
        "char" | "character" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => Kind::Text(String::new()),
        "national" | "nchar" | "nvarchar" => Kind::Text("utf8mb3".into()),
        "json" => Kind::Text("utf8mb4".into()),
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => Kind::Binary,
        "enum" => Kind::Enum(members()?),
        "set" => Kind::Set(members()?),
        "uuid" => Kind::Uuid,
        "inet4" | "inet6" => Kind::Inet,
        "geometry" | "point" | "linestring" | "polygon" => Kind::Other,
        _ => return None,
    };
    let mut place = None;
    while !cursor.is_empty() {
        if let Some(charset) = eat_charset(&mut cursor) {
            if matches!(kind, Kind::Text(_)) {
                kind = text_in(&charset);
            }
        } else if cursor.eat_any(&["UNSIGNED", "ZEROFILL"]).is_some() {
            if kind == Kind::Signed {
                kind = Kind::Unsigned;
            }
        } else if cursor.eat("FIRST") {
            place = Some(Place::First);
        } else if cursor.eat("AFTER") {
            place = Some(Place::After(cursor.text()?));
        } else if cursor.eat_any(&["ASCII", "UNICODE", "BYTE"]).is_some() {
            return None;
        } else {
            cursor.skip();
        }
    }
    Some((kind, place))
}
