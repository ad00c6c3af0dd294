//! A user and a password. Nothing here can print them.

use std::fmt;

use subtle::{Choice, ConstantTimeEq};

/// memcached reads no more of a line.
const MAX_LINE: usize = 255;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Login {
    user: String,
    password: String,
}

impl Login {
    /// Reads lines of `user:password`, as memcached's `-Y` does. An error never quotes one.
    pub(in crate::config) fn parse_all(text: &str) -> Result<Vec<Login>, String> {
        let parse = |(index, line): (usize, &str)| {
            let why = match line.split_once(':') {
                None | Some(("", _) | (_, "")) => "is not user:password".into(),
                _ if line.len() > MAX_LINE => format!("is longer than {MAX_LINE} bytes"),
                _ if line.contains(char::is_control) => "has a control character in it".into(),
                _ if line.ends_with(char::is_whitespace) => {
                    "ends with a space, which would be part of the password".into()
                }
                Some((user, _)) if user.contains(char::is_whitespace) => "has a space in the user's name".into(),
                Some((user, password)) => return Ok(Login { user: user.into(), password: password.into() }),
            };
            Err(format!("line {} {why}", index + 1))
        };
        let lines = text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty());
        let logins: Vec<_> = lines.map(parse).collect::<Result<_, String>>()?;
        if logins.is_empty() { Err("it has no line of user:password".into()) } else { Ok(logins) }
    }

    /// The value of the `set` that logs in.
    pub fn token(&self) -> String {
        format!("{} {}", self.user, self.password)
    }

    /// Takes the same time whichever bytes differ, and however long the real ones are.
    pub fn is_among(logins: &[Login], user: &[u8], password: &[u8]) -> bool {
        let is = |login: &Login| same(&login.user, user) & same(&login.password, password);
        logins.iter().fold(Choice::from(0), |any, login| any | is(login)).into()
    }
}

fn same(known: &str, given: &[u8]) -> Choice {
    let padded = |bytes: &[u8]| -> [u8; MAX_LINE] { std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)) };
    padded(known.as_bytes()).ct_eq(&padded(given)) & known.len().ct_eq(&given.len())
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Login")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_pair_from_one_line_is_let_in() {
        let logins = Login::parse_all("app:pa:ss word\r\n\nweb:other").unwrap();
        let lets_in = |user: &str, password: &str| Login::is_among(&logins, user.as_bytes(), password.as_bytes());
        assert!(lets_in("app", "pa:ss word") && lets_in("web", "other"));
        for (user, password) in [("app", "other"), ("web", "othe"), ("web", "other\0"), ("web", ""), ("", "")] {
            assert!(!lets_in(user, password), "{user} {password}");
        }
    }

    #[test]
    fn an_error_names_the_line_and_does_not_quote_it() {
        assert_eq!(Login::parse_all("a:b\nsecret").unwrap_err(), "line 2 is not user:password");
        assert!(Login::parse_all("a:secret ").unwrap_err().starts_with("line 1 ends with a space"));
        assert_eq!(Login::parse_all("a b:secret").unwrap_err(), "line 1 has a space in the user's name");
    }
}
