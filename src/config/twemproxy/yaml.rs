//! The little YAML that twemproxy reads: pools, each a map of strings and lists of strings.
//!
//! It is taken event by event. A general loader would follow aliases, which can
//! blow up, and would turn a name such as `007` into a number.

use indexmap::IndexMap;
use yaml_rust2::parser::{Event, Parser};

use crate::config::typos;

/// A mistake or a note.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {text}")]
pub struct Remark {
    pub line: usize,
    pub text: String,
}

/// A value, and the line that it starts on.
pub struct OnLine<T> {
    pub line: usize,
    pub value: T,
}

impl<T> OnLine<T> {
    pub fn remark(&self, text: impl Into<String>) -> Remark {
        Remark { line: self.line, text: text.into() }
    }
}

pub type Map<T> = IndexMap<String, OnLine<T>>;

pub enum Setting {
    Text(String),
    List(Vec<OnLine<String>>),
}

pub fn pools(text: &str) -> Result<Map<Map<Setting>>, Remark> {
    // twemproxy takes a tab after a colon, and this parser does not.
    let text = &text.split_inclusive('\n').map(|line| line.replacen(":\t", ": ", 1)).collect::<String>();
    let mut reader = Reader { parser: Parser::new_from_str(text), text, line: 1 };
    let pools = match reader.next()? {
        Event::MappingStart(..) => reader.map(Reader::pool)?,
        Event::StreamEnd => return Err(reader.mistake("the file is empty")),
        _ => return Err(reader.mistake("expected the name of a pool, and a colon")),
    };
    match reader.next()? {
        Event::StreamEnd => Ok(pools),
        _ => Err(reader.mistake("a second document starts here, and twemproxy reads only one")),
    }
}

/// The true cause of a mistake, if that is something on or near its line which YAML took for part of a name.
pub fn diagnosed(mistake: Remark, text: &str) -> Remark {
    let near = text.lines().zip(1_usize..).filter(|(_, line)| line.abs_diff(mistake.line) <= 2);
    let causes = near.filter_map(|(written, line)| Some(Remark { line, text: hidden_mistake(written)? }));
    causes.min_by_key(|cause| cause.line.abs_diff(mistake.line)).unwrap_or(mistake)
}

fn hidden_mistake(line: &str) -> Option<String> {
    let line = line.split_once('#').map_or(line, |(before, _)| before);
    if line.trim_start_matches(' ').starts_with('\t') && !line.trim().is_empty() {
        return Some("this line is indented with a tab, and YAML takes only spaces".into());
    }
    let is_item = line.trim_start().starts_with('-');
    let value = if is_item { line.find('-') } else { line.find(':') }.map_or(line.len(), |mark| mark + 1);
    let odd =
        line[..value].chars().chain(line[value..].trim_ascii_start().chars().take(1)).find_map(typos::of_character);
    typos::in_line(line.split('\'').next()?).or(odd)
}

struct Reader<'a> {
    parser: Parser<std::str::Chars<'a>>,
    text: &'a str,
    line: usize,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<Event, Remark> {
        loop {
            let (event, mark) = self.parser.next_token().map_err(|error| {
                let line = error.marker().line();
                Remark { line, text: self.misplaced(line).unwrap_or_else(|| error.info().into()) }
            })?;
            self.line = mark.line();
            match event {
                Event::Alias(_) => return Err(self.mistake("twemproxy takes no alias; write the value out")),
                Event::StreamStart | Event::DocumentStart | Event::DocumentEnd => {}
                event => return Ok(event),
            }
        }
    }

    /// The rest of a map that has started. `value` is given each name.
    fn map<T>(&mut self, value: fn(&mut Self, &OnLine<String>) -> Result<T, Remark>) -> Result<Map<T>, Remark> {
        let mut map = Map::new();
        loop {
            match self.next()? {
                Event::MappingEnd => return Ok(map),
                Event::Scalar(name, ..) if map.contains_key(&name) => {
                    return Err(self.mistake(&format!("{name:?} is given twice")));
                }
                Event::Scalar(name, ..) => {
                    let name = OnLine { line: self.line, value: name };
                    let value = value(self, &name)?;
                    map.insert(name.value, OnLine { line: name.line, value });
                }
                _ => return Err(self.mistake("expected a name, and a colon")),
            }
        }
    }

    fn pool(&mut self, name: &OnLine<String>) -> Result<Map<Setting>, Remark> {
        let written = &name.value;
        match self.next()? {
            Event::MappingStart(..) => self.map(Reader::setting),
            Event::Scalar(text, ..) if text.is_empty() => {
                Err(name.remark(format!("the pool {written:?} has no settings; they must be indented under it")))
            }
            Event::Scalar(..) if self.line > name.line => Err(self.mistake("expected a setting, as in `name: value`")),
            _ => {
                Err(name
                    .remark(format!("{written:?} is not indented, so it is read as a pool; indent it under its pool")))
            }
        }
    }

    fn setting(&mut self, name: &OnLine<String>) -> Result<Setting, Remark> {
        let mut list = Vec::new();
        match self.next()? {
            Event::Scalar(text, ..) => return Ok(Setting::Text(text)),
            Event::SequenceStart(..) => {}
            _ => {
                let written = &name.value;
                return Err(name
                    .remark(format!("{written:?} has settings under it, as only a pool can; check the indentation")));
            }
        }
        loop {
            match self.next()? {
                Event::SequenceEnd => return Ok(Setting::List(list)),
                Event::Scalar(value, ..) => list.push(OnLine { line: self.line, value }),
                _ => {
                    return Err(
                        self.mistake("expected a server, as in `- host:port:weight`, with no space after a colon")
                    );
                }
            }
        }
    }

    fn mistake(&self, text: &str) -> Remark {
        Remark { line: self.line, text: self.misplaced(self.line).unwrap_or_else(|| text.into()) }
    }

    /// Whether a line is wrongly indented or lacks a space, going by the line of its kind before it.
    fn misplaced(&self, number: usize) -> Option<String> {
        let indent = |line: &str| line.len() - line.trim_start_matches(' ').len();
        let is_item = |line: &str| line.trim_start().starts_with('-');
        let lines: Vec<_> = self.text.lines().take(number).collect();
        let (line, before) = lines.split_last()?;
        let mut before = before.iter().rev().filter(|line| !line.trim().is_empty() && !line.trim().starts_with('#'));
        let lacks_space = |line: &str| {
            !is_item(line) && line.split_once(':').is_some_and(|(_, rest)| rest.starts_with(|c: char| c != ' '))
        };
        if let Some(line) = [line].into_iter().chain(before.clone().take(1)).find(|line| lacks_space(line)) {
            return Some(format!("{:?} needs a space after its first colon", line.trim()));
        }
        let sibling = before.find(|other| is_item(other) == is_item(line)).filter(|other| indent(other) > 0)?;
        let (own, usual, written) = (indent(line), indent(sibling), line.trim());
        (own != usual && own > 0)
            .then(|| format!("{written:?} is indented by {own} spaces, and {:?} above it by {usual}", sibling.trim()))
    }
}
