//! The keys that a statement names in `/* invalidate: k1 k2 */`.

use super::lexer::{Lexer, Token};

const TAG: &[u8] = b"invalidate:";

pub fn comment_keys(sql: &[u8], backslash_escapes: bool) -> impl Iterator<Item = &[u8]> {
    let worth_reading = if has_comment(sql) { sql } else { &[] };
    Lexer::new(worth_reading, backslash_escapes)
        .filter_map(|token| {
            let Token::Comment(comment) = token else { return None };
            let (tag, keys) = comment.trim_ascii_start().split_at_checked(TAG.len())?;
            tag.eq_ignore_ascii_case(TAG).then_some(keys)
        })
        .flat_map(|keys| keys.split(u8::is_ascii_whitespace))
        .filter(|key| !key.is_empty())
}

/// Whether backslashes are escapes in a statement that was logged without its `sql_mode`: as the
/// server has it by default, unless that leaves a string open.
pub fn guess_escapes(sql: &[u8], default: bool) -> bool {
    let misread =
        has_comment(sql) && sql.contains(&b'\\') && Lexer::new(sql, default).last() == Some(Token::Unterminated);
    default != misread
}

fn has_comment(sql: &[u8]) -> bool {
    memchr::memmem::find(sql, b"/*").is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(sql: &str) -> Vec<&str> {
        let keys = comment_keys(sql.as_bytes(), guess_escapes(sql.as_bytes(), true));
        keys.map(|key| str::from_utf8(key).unwrap()).collect()
    }

    #[test]
    fn every_tagged_comment_counts() {
        let sql = "/*invalidate:a*/ UPDATE t /* b */ SET n = 1--1 /* INVALIDATE: c\r\n\td */";
        assert_eq!(keys(sql), ["a", "c", "d"]);
    }

    #[test]
    fn literals_names_and_line_comments_are_data() {
        for sql in [
            "'/* invalidate: no */'",
            "'it''s /* invalidate: no */'",
            r"'it\'s /* invalidate: no */'",
            "\"/* invalidate: no */\"",
            "`/* invalidate: no */`",
            "-- it's /* invalidate: no */\n",
            "# it's /* invalidate: no */\n",
            "/*! '*/ /* invalidate: no */' */",
            r"'\\' `\`",
            r"'C:\'",
        ] {
            assert_eq!(keys(&format!("{sql} /* invalidate: yes */")), ["yes"], "{sql}");
        }
    }
}
