//! Names the cause of a syntax error, when it is something that an editor, a web page or a template left behind.

/// For a line of JSON or YAML that could not be read.
pub fn in_line(line: &str) -> Option<String> {
    let line = line.trim_ascii();
    let starts = |marks: &[&str]| marks.iter().any(|mark| line.starts_with(mark));
    if starts(&["```", "~~~"]) {
        return Some("this line is a Markdown fence; remove it and its twin".into());
    }
    if starts(&["<<<<<<<", "=======", ">>>>>>>"]) {
        return Some("this line is left from a merge conflict".into());
    }
    // What stands in quotes is no cause.
    let bare: String = line.split('"').step_by(2).collect();
    let mark = ["{{", "{%", "${", "<%"].into_iter().find(|mark| bare.contains(mark))?;
    Some(format!("{mark} starts a placeholder that its template has not filled in"))
}

/// For a character that looks like another, or like nothing.
pub fn of_character(character: char) -> Option<String> {
    let (what, advice) = match character {
        '\u{a0}' | '\u{202f}' => ("a no-break space", "write a plain space"),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => ("an invisible character", "remove it"),
        '‘' | '’' | '“' | '”' | '„' | '«' | '»' => ("a typographic quote", "write \""),
        '‐'..='―' | '−' => ("a typographic dash", "write -"),
        '！'..='～' => ("a full-width character", "write it in ASCII"),
        char::REPLACEMENT_CHARACTER => return Some("a byte here is not valid UTF-8".into()),
        _ if character.is_ascii_whitespace() => return None,
        _ if character.is_whitespace() => ("an unusual space", "write a plain space"),
        _ if character.is_control() => ("a control character", "remove it"),
        _ => return None,
    };
    Some(format!("found {what} (U+{:04X}); {advice}", u32::from(character)))
}

/// For JSON that cannot be read from `offset` on. `said` is what the parser made of it.
pub fn in_json(text: &str, offset: usize, said: &str) -> String {
    let (before, rest) = text.split_at(text.floor_char_boundary(offset));
    let rest = rest.lines().next().unwrap_or_default();
    let line = &text[before.rfind('\n').map_or(0, |end| end + 1)..before.len() + rest.len()];
    let word = rest.split([',', ']', '}', ' ', '\t']).next().unwrap_or_default().trim_end_matches(':');
    let odd = || word.split('"').next()?.chars().find_map(of_character);
    in_line(line).or_else(odd).unwrap_or_else(|| match word {
        _ if word.starts_with('#') => "a comment starts with // here, not with #".into(),
        _ if word.starts_with('$') => format!("{word} is a placeholder that its template has not filled in"),
        "True" | "False" | "TRUE" | "FALSE" | "NULL" => format!("write {} in lower case", word.to_lowercase()),
        "NaN" | "Infinity" | "-Infinity" => format!("{word} is not a number that JSON has"),
        "None" | "nil" | "undefined" => format!("found {word}, which a template writes for a value that was not set"),
        _ if !said.starts_with("unexpected") && !said.starts_with("expected string") => said.into(),
        _ if word.starts_with(char::is_alphabetic) => {
            format!("{word} is not in double quotes, as every name and string must be")
        }
        _ => rest.chars().next().map_or(said.into(), |found| format!("{said}: {found:?} cannot stand here")),
    })
}
