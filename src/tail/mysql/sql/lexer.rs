//! Splits SQL into tokens, so that what is inside a literal or a comment is never taken for code.
//!
//! sqlparser's tokenizer takes only UTF-8 and copies every token into a list. A logged statement
//! can hold raw binary literals and be as large as a packet, so this one reads bytes in place.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    /// A keyword, a number or a bare name.
    Word(&'a [u8]),
    /// A string or a quoted name, without its quotes and with its escapes.
    Quoted {
        quote: u8,
        text: &'a [u8],
        backslash_escapes: bool,
    },
    /// What is between `/*` and `*/`.
    Comment(&'a [u8]),
    Symbol(u8),
    /// A quote that never closes, which means that the escapes were misjudged.
    Unterminated,
}

pub struct Lexer<'a> {
    rest: &'a [u8],
    backslash_escapes: bool,
    /// Inside `/*! ... */`, which the server runs as code.
    in_executable_comment: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(sql: &'a [u8], backslash_escapes: bool) -> Self {
        Self { rest: sql, backslash_escapes, in_executable_comment: false }
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let length = self.rest.iter().take_while(|&&byte| wanted(byte)).count();
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    fn quoted(&mut self, quote: u8, inside: &'a [u8]) -> Token<'a> {
        let backslash_escapes = self.backslash_escapes && quote != b'`';
        let mut at = 0;
        while let Some(&byte) = inside.get(at) {
            if byte == quote && inside.get(at + 1) != Some(&quote) {
                self.rest = &inside[at + 1..];
                return Token::Quoted { quote, text: &inside[..at], backslash_escapes };
            }
            let starts_pair = byte == quote || (byte == b'\\' && backslash_escapes);
            at += if starts_pair { 2 } else { 1 };
        }
        self.rest = &[];
        Token::Unterminated
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            match self.rest {
                [] => return None,
                [0..=b' ', rest @ ..] => self.rest = rest,
                [b'#', ..] | [b'-', b'-', 0..=b' ', ..] => {
                    self.take_while(|byte| byte != b'\n');
                }
                [b'/', b'*', b'!', rest @ ..] | [b'/', b'*', b'M', b'!', rest @ ..] => {
                    self.rest = rest;
                    self.in_executable_comment = true;
                    let _version = self.take_while(|byte| byte.is_ascii_digit());
                }
                [b'*', b'/', rest @ ..] if self.in_executable_comment => {
                    self.rest = rest;
                    self.in_executable_comment = false;
                }
                [b'/', b'*', rest @ ..] => {
                    let end = memchr::memmem::find(rest, b"*/").unwrap_or(rest.len());
                    self.rest = rest.get(end + 2..).unwrap_or_default();
                    return Some(Token::Comment(&rest[..end]));
                }
                [quote @ (b'\'' | b'"' | b'`'), rest @ ..] => return Some(self.quoted(*quote, rest)),
                [first, ..] if is_word_byte(*first) => return Some(Token::Word(self.take_while(is_word_byte))),
                [symbol, rest @ ..] => {
                    self.rest = rest;
                    return Some(Token::Symbol(*symbol));
                }
            }
        }
    }
}

impl Token<'_> {
    pub fn is(&self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    /// The name or the string that the token stands for.
    pub fn text(&self) -> Option<String> {
        match *self {
            Self::Word(word) => String::from_utf8(word.into()).ok(),
            Self::Quoted { quote, text, backslash_escapes } => {
                String::from_utf8(unescape(text, quote, backslash_escapes)).ok()
            }
            _ => None,
        }
    }
}

fn unescape(text: &[u8], quote: u8, backslash_escapes: bool) -> Vec<u8> {
    let mut bytes = text.iter().copied();
    let mut plain = Vec::new();
    while let Some(byte) = bytes.next() {
        match byte {
            _ if byte == quote => plain.extend(bytes.next()),
            b'\\' if backslash_escapes => match bytes.next() {
                Some(b'0') => plain.push(0),
                Some(b'b') => plain.push(0x08),
                Some(b'n') => plain.push(b'\n'),
                Some(b'r') => plain.push(b'\r'),
                Some(b't') => plain.push(b'\t'),
                Some(b'Z') => plain.push(0x1a),
                Some(wildcard @ (b'%' | b'_')) => plain.extend([b'\\', wildcard]),
                other => plain.extend(other),
            },
            _ => plain.push(byte),
        }
    }
    plain
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}
