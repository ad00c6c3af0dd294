//! The syntax inside strings: `@call(a, b)` and backslash escapes.

/// The string that expands to `text`, as a value or as a key.
pub fn escape(text: &str) -> String {
    let special = text.starts_with('@') || text == "vars";
    let text = text.replace('\\', r"\\").replace('%', r"\%");
    if special { format!(r"\{text}") } else { text }
}

/// The name and the arguments of `name(a, b)`, still with their escapes.
pub fn split_call(call: &str) -> Result<(&str, Vec<&str>), &'static str> {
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
