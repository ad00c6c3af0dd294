//! Key templates such as `user:{id}`: text with the names of columns in braces.

use std::fmt;

use serde::Deserialize;

use super::key::Key;

#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Template {
    source: String,
    pub parts: Vec<Part>,
}

#[derive(Debug, PartialEq)]
pub enum Part {
    Text(String),
    Column(String),
}

impl Template {
    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().filter_map(|part| match part {
            Part::Column(name) => Some(name.as_str()),
            Part::Text(_) => None,
        })
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(source: String) -> Result<Self, String> {
        match parse(&source) {
            Ok(parts) => Ok(Self { source, parts }),
            Err(problem) => Err(format!("template {source:?}: {problem}")),
        }
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.source)
    }
}

fn parse(mut rest: &str) -> Result<Vec<Part>, String> {
    let mut parts = Vec::new();
    // The shortest key that the template can make, with one byte for each column.
    let mut sample = String::new();
    while let Some(next) = rest.chars().next() {
        if rest.starts_with("{{") || rest.starts_with("}}") {
            rest = &rest[1..];
        } else if next == '}' {
            return Err("a } closes nothing; write }} for a brace".into());
        } else if next == '{' {
            let (name, after) = rest[1..]
                .split_once('}')
                .filter(|(name, _)| !name.is_empty() && !name.contains('{'))
                .ok_or("a { needs a column's name and a }; write {{ for a brace")?;
            parts.push(Part::Column(name.into()));
            sample.push('0');
            rest = after;
            continue;
        }
        match parts.last_mut() {
            Some(Part::Text(text)) => text.push(next),
            _ => parts.push(Part::Text(next.into())),
        }
        sample.push(next);
        rest = &rest[next.len_utf8()..];
    }
    Key::new(sample.as_bytes(), "").map_err(|why| format!("cannot make a valid key, as {why}"))?;
    Ok(parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubled_braces_are_text() {
        let parts = [Part::Text("é{".into()), Part::Column("id".into()), Part::Text("}".into())];
        assert_eq!(parse("é{{{id}}}").unwrap(), parts);
    }

    #[test]
    fn templates_that_can_never_work_are_refused() {
        for template in ["", "a b", "a:{", "a:{}", "a:}", "{a{b}"] {
            assert!(parse(template).is_err(), "{template}");
        }
    }
}
