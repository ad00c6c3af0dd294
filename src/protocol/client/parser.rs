//! Cuts a client's bytes into commands, wherever the reads happen to end.

use std::rc::Rc;

use bytes::{Buf, Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::command::{Command, Style};
use super::line::{BAD_EXPTIME, BAD_FORMAT, ERROR, Line, TOO_LARGE, block_len};
use super::{binary, meta, text};
use crate::protocol::words::{self, Words, ordinary_len, word_len};
use crate::protocol::{Class, Flags, Key, Op, PlainRead, Request, Ttl, take};

/// The longest get: 20,000 keys of the greatest length take 5 MB.
const MAX_GET_LINE: usize = 8 << 20;
/// The longest line of any other kind.
const MAX_LINE: usize = 16 << 10;

pub struct Parser {
    max_value: usize,
    /// Whether the client speaks the binary protocol, once its first byte has come.
    binary: Option<bool>,
    state: State,
}

/// All that another parser needs to carry on with the same input.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Position {
    binary: Option<bool>,
    skip: usize,
}

#[derive(Clone, Copy)]
enum State {
    /// Before a line, of which `scanned` bytes are known to hold no newline.
    Line { scanned: usize },
    /// Before a line whose data block ends this far into the input.
    Block { end: usize },
    /// Inside a get, whose line is the first `line` bytes of the input. The keys from `at` to `end` are left.
    Keys { op: Op, ttl: Ttl, at: usize, end: usize, line: usize },
    /// Inside a data block that is thrown away.
    Skip { left: usize },
}

const START: State = State::Line { scanned: 0 };

impl State {
    /// Inside a get: the style of the key that ends at `past_key`, the state after it, and the bytes that are then done with.
    #[inline]
    fn after_key(self, input: &[u8], past_key: usize) -> (Style, (State, usize)) {
        match self {
            State::Keys { op, ttl, end, line, .. } if past_key < end => {
                let at = past_key + input[past_key..].iter().take_while(|&&byte| byte == b' ').count();
                (Style::MoreKeys, (State::Keys { op, ttl, at, end, line }, 0))
            }
            State::Keys { line, .. } => (Style::Plain, (START, line)),
            other => (Style::Plain, (other, 0)),
        }
    }
}

impl Parser {
    pub fn new(max_value: usize) -> Parser {
        Parser::resume(max_value, Position::default())
    }

    pub fn resume(max_value: usize, Position { binary, skip }: Position) -> Parser {
        Parser { max_value, binary, state: if skip > 0 { State::Skip { left: skip } } else { START } }
    }

    /// `None` while some keys of a get have been returned and others not.
    pub fn position(&self) -> Option<Position> {
        match self.state {
            State::Keys { .. } => None,
            State::Skip { left } => Some(Position { binary: self.binary, skip: left }),
            _ => Some(Position { binary: self.binary, skip: 0 }),
        }
    }

    /// How long the input has to be for the next command, if that is known.
    pub fn wanted(&self) -> usize {
        match self.state {
            State::Block { end } => end,
            _ => 0,
        }
    }

    /// Takes the next command off `input`, if all of it is there.
    #[inline]
    pub fn next(&mut self, input: &mut BytesMut) -> Option<Command> {
        match self.state {
            State::Line { scanned } => self.line(input, scanned),
            State::Keys { .. } => self.key(input),
            State::Block { end } if input.len() < end => None,
            State::Block { .. } => self.line(input, 0),
            State::Skip { left } => {
                let skipped = left.min(input.len());
                input.advance(skipped);
                self.state = State::Skip { left: left - skipped };
                if skipped == left { self.line(input, 0) } else { None }
            }
        }
    }

    /// Offers the plain reads at the front of `input` to `take`, one key at a time. It stops at one that is
    /// not taken, and at anything else, which [`Parser::next`] then gives.
    #[inline]
    pub fn plain_reads(&mut self, input: &mut BytesMut, mut take: impl FnMut(&PlainRead<'_>, Style) -> bool) {
        let (mut rest, mut flags) = (&input[..], Flags::default());
        while self.binary != Some(true) {
            let (op, key, style, then) = match self.state {
                State::Line { scanned: 0 } if rest.starts_with(b"mg ") => match meta::plain_read(rest, &mut flags) {
                    Some((key, style, len)) => (Op::Mg, key, style, (START, len)),
                    None => break,
                },
                State::Line { scanned: 0 } => match plain_get(rest) {
                    Some(keys) => {
                        (self.state, self.binary) = (keys, Some(false));
                        continue;
                    }
                    None => break,
                },
                State::Keys { op, at, end, .. } if op.is_plain_get() => {
                    let past_key = at + ordinary_len(&rest[at..end]);
                    if past_key < end && rest[past_key] != b' ' {
                        break;
                    }
                    let (style, then) = self.state.after_key(rest, past_key);
                    (op, &rest[at..past_key], style, then)
                }
                _ => break,
            };
            let flags = if op == Op::Mg { flags.as_bytes() } else { &[] };
            if !take(&PlainRead { op, key, flags, digest: Key::digest_of(key) }, style) {
                break;
            }
            (self.state, self.binary, rest) = (then.0, Some(false), &rest[then.1..]);
        }
        input.advance(input.len() - rest.len());
    }

    fn line(&mut self, input: &mut BytesMut, scanned: usize) -> Option<Command> {
        self.state = START;
        let first = *input.first()?;
        if *self.binary.get_or_insert(first == binary::REQUEST_MAGIC) {
            return self.packet(input);
        }
        // memcached reads a line as a C string, so a NUL hides the rest of it.
        let found = memchr::memchr2(b'\n', 0, &input[scanned..]).map(|at| scanned + at);
        let (mut len, newline) = match found {
            Some(at) if input[at] == b'\n' && scanned == 0 => (at, at),
            _ => match memchr::memchr(b'\n', &input[scanned..]).map(|at| scanned + at) {
                Some(at) => (memchr::memchr(0, &input[..at]).unwrap_or(at), at),
                None => return self.unfinished(input),
            },
        };
        if len == newline && input[..len].ends_with(b"\r") {
            len -= 1;
        }
        if newline > MAX_LINE && is_too_long(&input[..newline]) {
            return Some(line_too_long());
        }

        let consumed = newline + 1;
        let mut words = Words(&input[..len]);
        let name = words.next().unwrap_or_default();
        let line = match Op::from_name(name) {
            Some(op) if op.is_meta() => meta::parse(op, words),
            Some(op) if op.is_read() => match keys_of(op, words) {
                Ok((ttl, start, keys)) => {
                    self.state = State::Keys { op, ttl, at: len - start, end: len - start + keys, line: consumed };
                    return self.key(input);
                }
                Err(answer) => Line::error(answer, Style::Plain),
            },
            Some(op) => text::parse(op, words),
            None => text::parse_keyless(name, words),
        };
        match line {
            Line::Whole(refusal @ Command::Answer(_)) if let Some(len) = announced_len(&input[..newline]) => {
                Some(self.skip(input, consumed, len, refusal))
            }
            Line::Whole(command) => {
                input.advance(consumed);
                Some(command)
            }
            Line::Store(request, style, len) if len > self.max_value => {
                Some(self.skip(input, consumed, len, too_large(&request, style)))
            }
            Line::Store(request, style, len) => self.block(input, consumed, len, request, style),
        }
    }

    #[inline(never)]
    fn packet(&mut self, input: &mut BytesMut) -> Option<Command> {
        let header = match binary::Header::parse(input.get(..binary::HEADER_LEN)?) {
            Ok(header) => header,
            Err(farewell) => return Some(farewell),
        };
        let (start, len) = header.lengths();
        let command = match header.command(input.get(..start)?) {
            Command::Route(request, _) if len > self.max_value => header.too_large(&request),
            Command::Route(..) if input.len() < start + len => {
                self.state = State::Block { end: start + len };
                return None;
            }
            Command::Route(mut request, style) => {
                Rc::make_mut(&mut request).value = take(input, start..start + len, start + len);
                return Some(Command::Route(request, style));
            }
            other => other,
        };
        input.advance(start);
        self.state = State::Skip { left: len };
        Some(command)
    }

    fn unfinished(&mut self, input: &[u8]) -> Option<Command> {
        self.state = State::Line { scanned: input.len() };
        is_too_long(input).then(line_too_long)
    }

    fn key(&mut self, input: &mut BytesMut) -> Option<Command> {
        let State::Keys { op, ttl, at, end, .. } = self.state else { return None };
        let past_key = at + word_len(&input[at..end]);
        let request = Rc::new(Request { ttl, ..Request::new(op, Key::new(&input[at..past_key])) });
        let (style, (state, consumed)) = self.state.after_key(input, past_key);
        self.state = state;
        input.advance(consumed);
        Some(Command::Route(request, style))
    }

    fn block(
        &mut self,
        input: &mut BytesMut,
        start: usize,
        len: usize,
        mut request: Rc<Request>,
        style: Style,
    ) -> Option<Command> {
        let end = start + len + 2;
        match input.get(end - 2..end) {
            None => {
                self.state = State::Block { end };
                None
            }
            Some(b"\r\n") => {
                Rc::make_mut(&mut request).value = take(input, start..end - 2, end);
                Some(Command::Route(request, style))
            }
            Some(_) => {
                input.advance(end);
                Some(Command::answer(if style == Style::Silent { "" } else { "CLIENT_ERROR bad data chunk\r\n" }))
            }
        }
    }

    fn skip(&mut self, input: &mut BytesMut, consumed: usize, len: usize, command: Command) -> Command {
        input.advance(consumed);
        self.state = State::Skip { left: len + 2 };
        command
    }
}

/// The start of the keys of a `get` or `gets` that is whole and well formed.
#[inline]
fn plain_get(input: &[u8]) -> Option<State> {
    let (op, start) = match input {
        [b'g', b'e', b't', b' ', ..] => (Op::Get, 4),
        [b'g', b'e', b't', b's', b' ', ..] => (Op::Gets, 5),
        _ => return None,
    };
    // One key is found without a search for the end of the line.
    let end = start + ordinary_len(&input[start..]);
    if input[end..].starts_with(b"\r\n") && (1..=Key::MAX_LEN).contains(&(end - start)) {
        return Some(State::Keys { op, ttl: Ttl::FOREVER, at: start, end, line: end + 2 });
    }
    let newline =
        memchr::memchr2(b'\n', 0, input).filter(|&at| at <= MAX_GET_LINE && input[at - 1..=at] == *b"\r\n")?;
    let (ttl, from_end, len) = keys_of(op, Words(input.get(start..newline - 1)?)).ok()?;
    Some(State::Keys { op, ttl, at: newline - 1 - from_end, end: newline - 1 - from_end + len, line: newline + 1 })
}

/// The length of the value behind a store's line, however wrong the rest of the line is. memcached
/// runs some refused values as commands; we never do, if we can tell where they end.
#[cold]
fn announced_len(line: &[u8]) -> Option<usize> {
    let mut words = Words(line);
    let words_before = match Op::from_name(words.next()?)? {
        Op::Ms => 1,
        Op::LeaseSet => 4,
        op if op.class() == Class::Store => 3,
        _ => return None,
    };
    block_len(words.nth(words_before)?)
}

/// Checks a get. Returns its lifetime, how far before the line's end its keys start, and their length.
#[inline]
fn keys_of(op: Op, mut words: Words<'_>) -> Result<(Ttl, usize, usize), &'static str> {
    let touches = op.is_gat();
    let ttl = match touches {
        true => Ttl(words::signed(words.next().ok_or(ERROR)?).ok_or(BAD_EXPTIME)?),
        false => Ttl::FOREVER,
    };
    let is_key = |byte: &u8| *byte != b' ';
    let (Some(first), Some(last)) = (words.0.iter().position(is_key), words.0.iter().rposition(is_key)) else {
        return Err(if touches { "END\r\n" } else { ERROR });
    };
    let keys = &words.0[first..=last];
    if has_long_key(keys) {
        return Err(BAD_FORMAT);
    }
    Ok((ttl, words.0.len() - first, keys.len()))
}

/// Looks for a space in each stretch that is one longer than a key may be.
#[inline]
fn has_long_key(mut keys: &[u8]) -> bool {
    while keys.len() > Key::MAX_LEN {
        match memchr::memrchr(b' ', &keys[..=Key::MAX_LEN]) {
            Some(space) => keys = &keys[space + 1..],
            None => return true,
        }
    }
    false
}

fn is_too_long(line: &[u8]) -> bool {
    let is_get = || {
        let op = Words(&line[..MAX_LINE]).next().and_then(Op::from_name);
        op.is_some_and(|op| op.is_read() && !op.is_meta())
    };
    line.len() > MAX_GET_LINE || line.len() > MAX_LINE && !is_get()
}

fn line_too_long() -> Command {
    Command::Close(Bytes::from_static(b"CLIENT_ERROR line too long\r\n"))
}

/// A refused `set` must not leave the old value behind, so it becomes a delete.
fn too_large(request: &Request, style: Style) -> Command {
    let silent = style == Style::Silent;
    match request.op {
        Op::Set | Op::Ms => {
            let delete = Rc::new(Request::delete(request.key.clone()));
            Command::Route(delete, if silent { Style::Silent } else { Style::TooLarge })
        }
        _ => Command::answer(if silent { "" } else { TOO_LARGE }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_in_pieces(stream: &[u8], piece: usize) -> Vec<Command> {
        let (mut parser, mut input, mut commands) = (Parser::new(20), BytesMut::new(), Vec::new());
        for bytes in stream.chunks(piece) {
            input.extend_from_slice(bytes);
            commands.extend(std::iter::from_fn(|| parser.next(&mut input)));
        }
        assert!(input.is_empty());
        commands
    }

    #[test]
    fn commands_do_not_depend_on_where_reads_end() {
        let stream = b"get a  b \r\nset k 1 2 4 noreply\r\na\r\nb\r\nms k 21\r\n123456789012345678901\r\n\
                       get a\0b c\r\ngat 5 k\nmg YQ== b q v\r\nnonsense\r\nset k 0 0 1\r\nxyzmn\r\n";
        let whole = parse_in_pieces(stream, stream.len());
        assert_eq!(whole.len(), 10);
        for piece in 1..40 {
            assert_eq!(parse_in_pieces(stream, piece), whole, "pieces of {piece}");
        }
    }

    #[test]
    fn plain_reads_are_the_commands_that_the_whole_parser_would_give() {
        let words = [
            "get ", "gets ", "mg ", "a", "bb", "|#|", " ", " ", " v", " f", " q", " Ox", " T1", "\r\n", "\r\n", "\n",
            "\0",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let mut taken = 0;
        for _ in 0..20_000 {
            let line = |_| {
                [random.usize(..3), 3]
                    .into_iter()
                    .chain((0..random.usize(..6)).map(|_| random.usize(3..words.len())))
                    .map(|word| words[word])
                    .collect::<String>()
                    + "\r\n"
            };
            let stream: String = (0..3).map(line).collect();
            let (mut parser, mut input, mut commands) = (Parser::new(20), BytesMut::from(&stream[..]), Vec::new());
            while !input.is_empty() {
                parser.plain_reads(&mut input, |read, style| {
                    let takes = random.u8(..8) > 0;
                    commands.extend(takes.then(|| Command::Route(read.to_request(Default::default()), style)));
                    taken += usize::from(takes);
                    takes
                });
                commands.extend(parser.next(&mut input));
            }
            assert_eq!(commands, parse_in_pieces(stream.as_bytes(), 1000), "{stream:?}");
        }
        assert!(taken > 10_000, "{taken}");
    }

    #[test]
    fn an_oversize_set_becomes_a_delete_and_its_data_is_skipped() {
        let commands = parse_in_pieces(b"set k 0 0 22\r\nflush_all\r\nflush_all\r\n\r\n", 5);
        assert_eq!(commands, [Command::Route(Rc::new(Request::delete(Key::new(b"k"))), Style::TooLarge)]);
    }

    #[test]
    fn only_a_get_may_have_a_long_line() {
        let next =
            |start: &str, len| Parser::new(0).next(&mut (start.to_owned() + &"k ".repeat(len / 2)).as_str().into());
        assert_eq!(next("get ", MAX_LINE), None);
        assert_eq!(next("set ", MAX_LINE), Some(line_too_long()));
        assert_eq!(next("get ", MAX_GET_LINE), Some(line_too_long()));
    }
}
