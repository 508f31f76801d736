//! The words of filter expressions, field names and IDL.

use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    Word(String),
    Integer(i128),
    Float(f64),
    Text(String),
    Symbol(&'static str),
    End,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Sql,
    Idl,
}

const SYMBOLS: [&str; 28] = [
    "::", "<=", ">=", "<>", "!=", "<", ">", "=", "(", ")", "[", "]", "{", "}", ",", ";", ":", ".", "@", "#", "*", "/",
    "+", "-", "|", "&", "~", "%",
];

pub struct Lexer {
    /// Each with its line, last first.
    tokens: Vec<(Token, u64)>,
    /// That of the token that was last looked at.
    pub line: u64,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Token::Word(word) => write!(f, "`{word}`"),
            Token::Integer(number) => write!(f, "`{number}`"),
            Token::Float(number) => write!(f, "`{number}`"),
            Token::Text(text) => write!(f, "'{text}'"),
            Token::Symbol(symbol) => write!(f, "`{symbol}`"),
            Token::End => f.write_str("the end"),
        }
    }
}

/// The token at the start of `text`, and its length.
fn token(text: &str, dialect: Dialect) -> Result<(Token, usize), String> {
    let (bytes, first) = (text.as_bytes(), text.chars().next().unwrap_or_default());
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    if first.is_ascii_digit() || first == '.' && bytes.get(1).is_some_and(u8::is_ascii_digit) {
        let hex = text.strip_prefix("0x").or(text.strip_prefix("0X")).is_some();
        let is_exponents = |at: usize| !hex && b"+-".contains(&bytes[at]) && b"eE".contains(&bytes[at - 1]);
        let length = (0..bytes.len())
            .find(|at| !(is_word(bytes[*at].into()) || bytes[*at] == b'.' || is_exponents(*at)))
            .unwrap_or(bytes.len());
        let number = text[..length].trim_end_matches('L');
        let radix = if dialect == Dialect::Idl && first == '0' { 8 } else { 10 };
        let integer = if hex { u64::from_str_radix(&number[2..], 16) } else { u64::from_str_radix(number, radix) };
        let parsed =
            integer.map(|integer| Token::Integer(integer.into())).or_else(|_| number.parse().map(Token::Float));
        return Ok((parsed.map_err(|_| format!("`{number}` is not a number"))?, length));
    }
    if is_word(first) {
        let length = text.find(|c| !is_word(c)).unwrap_or(text.len());
        return Ok((Token::Word(text[..length].into()), length));
    }
    if ['\'', '"', '`'].contains(&first) {
        // DDS lets a string open with a grave accent. In SQL a quote is doubled, and in IDL escaped.
        let (quote, mut content, mut letters) =
            (if first == '`' { '\'' } else { first }, String::new(), text.char_indices().skip(1).peekable());
        while let Some((at, letter)) = letters.next() {
            match dialect {
                Dialect::Idl if letter == '\\' => content.extend(letters.next().map(|escaped| escaped.1)),
                Dialect::Sql if letter == quote && letters.next_if(|next| next.1 == quote).is_some() => {
                    content.push(quote)
                }
                _ if letter == quote => return Ok((Token::Text(content), at + 1)),
                _ => content.push(letter),
            }
        }
        return Err("a string has no closing quote".into());
    }
    let symbol =
        SYMBOLS.into_iter().find(|symbol| text.starts_with(symbol)).ok_or(format!("`{first}` has no meaning here"))?;
    Ok((Token::Symbol(symbol), symbol.len()))
}

impl Lexer {
    /// An error comes with its line.
    pub fn new(mut text: &str, dialect: Dialect) -> Result<Lexer, (u64, String)> {
        let (mut tokens, mut line) = (Vec::new(), 1);
        while !text.is_empty() {
            let is_idl = dialect == Dialect::Idl;
            let length = match text.len() - text.trim_start().len() {
                // RTI marks the member before such a comment.
                0 if is_idl && text.get(..6).is_some_and(|head| head.eq_ignore_ascii_case("//@key")) => {
                    tokens.push((Token::Symbol("//@key"), line));
                    text.find('\n').unwrap_or(text.len())
                }
                0 if is_idl && text.starts_with("//") => text.find('\n').unwrap_or(text.len()),
                0 if is_idl && text.starts_with("/*") => {
                    text[2..].find("*/").ok_or((line, "a comment has no end".into()))? + 4
                }
                0 => {
                    let (token, length) = token(text, dialect).map_err(|cause| (line, cause))?;
                    tokens.push((token, line));
                    length
                }
                space => space,
            };
            line += text[..length].matches('\n').count() as u64;
            text = &text[length..];
        }
        tokens.reverse();
        Ok(Lexer { tokens, line: 1 })
    }

    pub fn peek(&self) -> &Token {
        self.tokens.last().map_or(&Token::End, |(token, _)| token)
    }

    pub fn take(&mut self) -> Token {
        let (token, line) = self.tokens.pop().unwrap_or((Token::End, self.line));
        self.line = line;
        token
    }

    /// The tokens up to the end of the current line.
    pub fn rest_of_line(&mut self) -> Vec<Token> {
        let count = self.tokens.iter().rev().take_while(|(_, line)| *line == self.line).count();
        (0..count).map(|_| self.take()).collect()
    }

    /// Takes a symbol, or a word as it is written.
    pub fn eat(&mut self, wanted: &str) -> bool {
        let is_next = matches!(self.peek(), Token::Symbol(symbol) if *symbol == wanted)
            || matches!(self.peek(), Token::Word(word) if word == wanted);
        is_next.then(|| self.take()).is_some()
    }

    pub fn eat_in_any_case(&mut self, wanted: &str) -> bool {
        matches!(self.peek(), Token::Word(word) if word.eq_ignore_ascii_case(wanted)).then(|| self.take()).is_some()
    }

    pub fn expect(&mut self, wanted: &str) -> Result<(), String> {
        if self.eat(wanted) { Ok(()) } else { Err(self.unexpected(&format!("`{wanted}`"))) }
    }

    pub fn word(&mut self, what: &str) -> Result<String, String> {
        match self.take() {
            Token::Word(word) => Ok(word),
            other => Err(format!("expected {what}, not {other}")),
        }
    }

    pub fn unexpected(&mut self, wanted: &str) -> String {
        format!("expected {wanted}, not {}", self.take())
    }
}
