//! Statements from the commit log, and the keys in their comments.

use crate::tail::statements::{Statement, comment_keys, guess_escapes, has_cascade};

pub fn sql(sql: &[u8]) {
    has_cascade(sql);
    for escapes in [false, true] {
        guess_escapes(sql, escapes);
        Statement::parse(sql, "db", escapes);
        for key in comment_keys(sql, escapes) {
            assert!(!key.is_empty() && !key.iter().any(u8::is_ascii_whitespace));
        }
        // What a user typed into a form must neither name a key nor hide one.
        for quote in *b"'\"`" {
            let statement =
                [b"/* invalidate: a */ SET v = ", &quoted(sql, quote, escapes)[..], b" /* invalidate: b */"];
            let statement = statement.concat();
            assert_eq!(guess_escapes(&statement, escapes), escapes);
            assert_eq!(comment_keys(&statement, escapes).collect::<Vec<_>>(), [b"a", b"b"]);
        }
    }
}

/// As a driver would quote it.
fn quoted(text: &[u8], quote: u8, escapes: bool) -> Vec<u8> {
    let mut literal = vec![quote];
    for &byte in text {
        if escapes && quote != b'`' && (byte == b'\\' || byte == quote) {
            literal.push(b'\\');
        } else if byte == quote {
            literal.push(quote);
        }
        literal.push(byte);
    }
    literal.push(quote);
    literal
}
