//! Bytes to text, and text to JSON with comments and trailing commas.

use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions, ast};

use super::json::{Json, Member, Members, Place, Value};
use super::typos;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. Line ends become LF.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    // A document starts with an ASCII character, so UTF-16 shows by its zero byte.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("it is in UTF-32; save it as UTF-8".into()),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        // A Latin-1 comment is harmless. In a string, `parse` refuses what it turns into.
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Some tools add a second mark, or end a file with Ctrl-Z or with zeros.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    Ok(text.replace(if text.contains('\n') { "\r\n" } else { "\r" }, "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    (text.ok().filter(|_| odd.is_empty())).ok_or_else(|| "it is not valid UTF-16".into())
}

pub struct SyntaxError {
    pub place: Place,
    pub message: String,
}

pub fn parse(text: &str, file: u32) -> Result<Json, SyntaxError> {
    const OPTIONS: ParseOptions = ParseOptions {
        allow_comments: true,
        allow_trailing_commas: true,
        allow_loose_object_property_names: false,
        allow_missing_commas: false,
        allow_single_quoted_strings: false,
        allow_hexadecimal_numbers: false,
        allow_unary_plus_numbers: false,
        allow_bare_decimal_point_numbers: false,
        allow_non_finite_numbers: false,
        allow_extended_string_escapes: false,
    };
    let reader = Reader { text, file };
    let parsed = jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &OPTIONS);
    match parsed.map(|parsed| parsed.value) {
        Ok(Some(value)) => reader.convert(&value),
        Ok(None) => Err(reader.error(0, "the file is empty")),
        Err(error) => {
            let mut message = error.kind().to_string();
            if let Some(initial) = message.get_mut(..1) {
                initial.make_ascii_lowercase();
            }
            Err(reader.error(error.range().start, &typos::in_json(text, error.range().start, &message)))
        }
    }
}

struct Reader<'a> {
    text: &'a str,
    file: u32,
}

impl Reader<'_> {
    fn convert(&self, value: &ast::Value) -> Result<Json, SyntaxError> {
        let converted = match value {
            ast::Value::NullKeyword(_) => Value::Null,
            ast::Value::BooleanLit(boolean) => Value::Bool(boolean.value),
            ast::Value::NumberLit(number) => self.number(number)?,
            ast::Value::StringLit(string) => {
                self.check_encoding(string)?;
                (*string.value).into()
            }
            ast::Value::Array(array) => {
                let items = array.elements.iter().map(|item| self.convert(item));
                items.collect::<Result<Vec<_>, _>>()?.into()
            }
            ast::Value::Object(object) => {
                let mut members = Members::new();
                for property in &object.properties {
                    self.check_encoding(&property.name)?;
                    let key_place = self.place(property.start());
                    let value = self.convert(&property.value)?;
                    members.insert(property.name.as_str().into(), Member { key_place, value });
                }
                members.into()
            }
        };
        Ok(Json::new(self.place(value.start()), converted))
    }

    fn number(&self, number: &ast::NumberLit) -> Result<Value, SyntaxError> {
        let value = if number.value.contains(['.', 'e', 'E']) {
            let float = number.value.parse().ok();
            float.filter(|f: &f64| f.is_finite()).map(Value::Float)
        } else {
            number.value.parse().ok().map(Value::Int)
        };
        value.ok_or_else(|| self.error(number.start(), "this number is too large"))
    }

    /// A damaged salt or prefix would put keys in the wrong place without a sound.
    fn check_encoding(&self, string: &impl Ranged) -> Result<(), SyntaxError> {
        match self.text.get(string.start()..string.end()) {
            Some(written) if written.contains(char::REPLACEMENT_CHARACTER) => {
                Err(self.error(string.start(), "this string is not valid UTF-8"))
            }
            _ => Ok(()),
        }
    }

    fn place(&self, offset: usize) -> Place {
        Place { file: self.file, offset: offset as u32 }
    }

    fn error(&self, offset: usize, message: &str) -> SyntaxError {
        SyntaxError { place: self.place(offset), message: message.into() }
    }
}
