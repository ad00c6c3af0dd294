//! The little YAML that twemproxy reads: pools, each a map of strings and lists of strings.
//!
//! It is taken event by event. A general loader would follow aliases, which can
//! blow up, and would turn a name such as `007` into a number.

use indexmap::IndexMap;
use yaml_rust2::parser::{Event, Parser};

pub type Pool = IndexMap<String, Setting>;

pub enum Setting {
    Text(String),
    List(Vec<String>),
}

pub fn pools(text: &str) -> Result<IndexMap<String, Pool>, String> {
    let mut reader = Reader { parser: Parser::new_from_str(text.trim_start_matches('\u{feff}')), line: 1 };
    let first = reader.next()?;
    reader.map(first, "pools by name", |reader, start| reader.map(start, "a pool's settings", Reader::setting))
}

struct Reader<'a> {
    parser: Parser<std::str::Chars<'a>>,
    line: usize,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<Event, String> {
        loop {
            let (event, mark) = (self.parser.next_token())
                .map_err(|error| format!("line {}: {}", error.marker().line(), error.info()))?;
            self.line = mark.line();
            if !matches!(event, Event::StreamStart | Event::DocumentStart) {
                return Ok(event);
            }
        }
    }

    fn map<T>(
        &mut self,
        start: Event,
        what: &str,
        value: impl Fn(&mut Self, Event) -> Result<T, String>,
    ) -> Result<IndexMap<String, T>, String> {
        if !matches!(start, Event::MappingStart(..)) {
            return Err(self.expected(what));
        }
        let mut map = IndexMap::new();
        loop {
            match self.next()? {
                Event::MappingEnd => return Ok(map),
                Event::Scalar(key, ..) if map.contains_key(&key) => {
                    return Err(format!("line {}: {key:?} is given twice", self.line));
                }
                Event::Scalar(key, ..) => {
                    let start = self.next()?;
                    map.insert(key, value(self, start)?);
                }
                _ => return Err(self.expected("a name")),
            }
        }
    }

    fn setting(&mut self, start: Event) -> Result<Setting, String> {
        let mut list = Vec::new();
        match start {
            Event::Scalar(text, ..) => return Ok(Setting::Text(text)),
            Event::SequenceStart(..) => {}
            _ => return Err(self.expected("a value or a list")),
        }
        loop {
            match self.next()? {
                Event::SequenceEnd => return Ok(Setting::List(list)),
                Event::Scalar(text, ..) => list.push(text),
                _ => return Err(self.expected("a server")),
            }
        }
    }

    fn expected(&self, what: &str) -> String {
        format!("line {}: expected {what}", self.line)
    }
}
