//! Steps through a statement's tokens.

use super::lexer::{Lexer, Token};
use crate::tail::table_name::TableName;

/// Enough for any table's definition; a bulk `INSERT` names its table long before.
const MAX_TOKENS: usize = 200_000;

/// The statement's tokens without its comments.
pub fn tokenize(sql: &[u8], backslash_escapes: bool) -> Vec<Token<'_>> {
    let code = Lexer::new(sql, backslash_escapes).filter(|token| !matches!(token, Token::Comment(_)));
    code.take(MAX_TOKENS).collect()
}

#[derive(Clone, Copy)]
pub struct Cursor<'a>(pub &'a [Token<'a>]);

impl<'a> Cursor<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Steps over `phrase`, such as `"IF EXISTS"`, if it comes next.
    pub fn eat(&mut self, phrase: &str) -> bool {
        let mut rest = self.0;
        let found = phrase.split(' ').all(|word| rest.split_off_first().is_some_and(|token| token.is(word)));
        if found {
            self.0 = rest;
        }
        found
    }

    /// Steps over the first of `phrases` that comes next, and gives it.
    pub fn eat_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.eat(phrase))
    }

    /// Steps over any run of `phrases`.
    pub fn skip_all(&mut self, phrases: &[&'static str]) {
        while self.eat_any(phrases).is_some() {}
    }

    pub fn eat_symbol(&mut self, symbol: u8) -> bool {
        let found = self.0.first() == Some(&Token::Symbol(symbol));
        if found {
            self.0 = &self.0[1..];
        }
        found
    }

    /// Takes a name or a string.
    pub fn text(&mut self) -> Option<String> {
        self.0.split_off_first()?.text()
    }

    pub fn table_name(&mut self, default_database: &str) -> Option<TableName> {
        let first = self.text()?;
        Some(if self.eat_symbol(b'.') {
            TableName::new(&first, &self.text()?)
        } else {
            TableName::new(default_database, &first)
        })
    }

    /// Takes what is inside the parentheses that come next.
    pub fn group(&mut self) -> Option<Self> {
        if !self.eat_symbol(b'(') {
            return None;
        }
        let inside = self.take_until(|token| *token == Token::Symbol(b')'));
        self.eat_symbol(b')');
        Some(inside)
    }

    /// Steps over one token, or over a whole group.
    pub fn skip(&mut self) {
        if self.group().is_none() {
            self.0.split_off_first();
        }
    }

    /// Takes the tokens before the first one outside parentheses that `ends` them.
    pub fn take_until(&mut self, ends: impl Fn(&Token<'_>) -> bool) -> Self {
        let mut depth = 0_usize;
        let end = self.0.iter().position(|token| {
            let found = depth == 0 && ends(token);
            match token {
                Token::Symbol(b'(') => depth += 1,
                Token::Symbol(b')') => depth = depth.saturating_sub(1),
                _ => {}
            }
            found
        });
        let (taken, rest) = self.0.split_at(end.unwrap_or(self.0.len()));
        self.0 = rest;
        Self(taken)
    }

    /// The parts between commas that are outside parentheses.
    pub fn list(mut self) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let item = (!self.is_empty()).then(|| self.take_until(|token| *token == Token::Symbol(b',')));
            self.eat_symbol(b',');
            item
        })
    }
}
