//! The syntax inside strings: `%name%`, `@call(a, b)` and backslash escapes.

use super::scope::Scope;
use super::{Expanded, Expander};
use crate::config::json::{Json, Place};

impl Expander<'_> {
    pub(super) fn string(&mut self, json: &Json, text: &str, scope: &Scope) -> Expanded {
        let place = json.place;
        self.spend(place, text.len())?;
        if let Some(call) = text.strip_prefix('@') {
            let (name, arguments) = split_call(call).map_err(|why| self.error(place, why.into()))?;
            let name = self.substitute(place, name, scope)?;
            let name = self.text(&name)?;
            self.short_call(place, &name, &arguments, scope)
        } else if text.contains(['%', '\\']) {
            self.substitute(place, text, scope)
        } else {
            Ok(json.clone())
        }
    }

    fn substitute(&mut self, place: Place, text: &str, scope: &Scope) -> Expanded {
        let mut output = String::new();
        let mut rest = text.chars();
        while let Some(c) = rest.next() {
            match c {
                '\\' => match rest.next() {
                    Some(escaped) => output.push(escaped),
                    None => return Err(self.error(place, "nothing follows the backslash".into())),
                },
                '%' => {
                    let Some((name, after)) = rest.as_str().split_once('%') else {
                        let message = r"a % has no partner; write \\% for the sign itself";
                        return Err(self.error(place, message.into()));
                    };
                    let value = self.lookup(name, place, scope)?;
                    if name.len() + 2 == text.len() {
                        return Ok(value);
                    }
                    let Some(piece) = value.as_str() else {
                        let found = value.describe();
                        let message =
                            format!("%{name}% is {found}, but only a string can be part of a string; use @str");
                        return Err(self.error(place, message));
                    };
                    self.spend(place, piece.len())?;
                    self.check_bounds(place, output.len() + piece.len(), 0)?;
                    output.push_str(piece);
                    rest = after.chars();
                }
                _ => output.push(c),
            }
        }
        Ok(Json::new(place, output.as_str()))
    }
}

/// The string that expands to `text`, as a value or as a key.
pub fn escape(text: &str) -> String {
    let special = text.starts_with('@') || text == "vars";
    let text = text.replace('\\', r"\\").replace('%', r"\%");
    if special { format!(r"\{text}") } else { text }
}

/// The name and the arguments of `name(a, b)`, still with their escapes.
fn split_call(call: &str) -> Result<(&str, Vec<&str>), &'static str> {
    const UNBALANCED: &str = "the parentheses of this call do not match";
    let Some((name, rest)) = call.split_once('(') else {
        return Ok((call, Vec::new()));
    };
    let list = rest.strip_suffix(')').ok_or(UNBALANCED)?;
    let mut arguments = Vec::new();
    let (mut start, mut depth) = (0, 0_usize);
    let (mut group_has_comma, mut comma_group_end) = (false, None);
    let mut bytes = list.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next().ok_or(UNBALANCED)?,
            b'(' => depth += 1,
            b')' => {
                depth = depth.checked_sub(1).ok_or(UNBALANCED)?;
                if depth == 0 && std::mem::take(&mut group_has_comma) {
                    comma_group_end = Some(at + 1);
                }
            }
            b',' if depth > 0 => group_has_comma = true,
            b',' => {
                arguments.push(trim(&list[start..at]));
                (start, comma_group_end) = (at + 1, None);
            }
            _ => {}
        }
    }
    if depth > 0 {
        return Err(UNBALANCED);
    }
    // mcrouter cannot read this, and a file should mean the same to both.
    if comma_group_end.is_some_and(|end| end < list.len()) {
        return Err("nothing, not even a space, may follow the last argument's parentheses");
    }
    arguments.push(trim(&list[start..]));
    Ok((name, arguments))
}

/// Drops the white space at both ends, except a space that is escaped.
fn trim(argument: &str) -> &str {
    let argument = argument.trim_ascii_start();
    let trimmed = argument.trim_ascii_end();
    let backslashes = trimmed.bytes().rev().take_while(|&b| b == b'\\').count();
    let end = trimmed.len() + backslashes % 2;
    argument.get(..end).unwrap_or(argument)
}
