//! The data types of OMG IDL 4. Of the preprocessor, only `#include`, integer `#define` and `#pragma keylist` count.

use std::path::Path;

use cops_pdp::xml::Problem;

use super::{Declared, Library, length};
use crate::content::lexer::{Dialect, Lexer, Token};
use crate::content::path::with_members;
use crate::content::types::{MAX_DEPTH, Member, Type};

struct Parser<'a> {
    library: &'a mut Library,
    file: &'a Path,
    lexer: Lexer,
    /// Empty, or ending in `::`.
    scope: String,
    depth: usize,
    /// One in a file that this one includes.
    elsewhere: Option<Problem>,
}

/// Each with the tokens between its brackets.
struct Annotations(Vec<(String, Vec<Token>)>);

impl Annotations {
    fn get(&self, name: &str) -> Option<Option<&Token>> {
        self.0.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, tokens)| tokens.last())
    }

    fn has(&self, name: &str) -> bool {
        self.get(name).is_some() && !self.text(name).is_some_and(|text| text.eq_ignore_ascii_case("false"))
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.get(name)
            .map(|token| if let Some(Token::Word(text) | Token::Text(text)) = token { text.as_str() } else { "" })
    }

    fn declared(&self, base: Option<Type>) -> Result<Declared, String> {
        let stated = ["final", "appendable", "mutable"].into_iter().find(|name| self.has(name));
        Declared::new(
            stated.or(self.text("extensibility")),
            self.text("autoid").is_some_and(|kind| kind != "SEQUENTIAL"),
            base,
        )
    }
}

pub fn read(library: &mut Library, file: &Path, text: &str) -> Result<(), Problem> {
    let problem = |(line, cause)| Problem { file: file.to_owned(), line: Some(line), cause };
    let lexer = Lexer::new(text, Dialect::Idl).map_err(problem)?;
    let mut parser = Parser { library, file, lexer, scope: String::new(), depth: 0, elsewhere: None };
    while *parser.lexer.peek() != Token::End {
        parser.definition().map_err(|cause| parser.elsewhere.take().unwrap_or(problem((parser.lexer.line, cause))))?;
    }
    Ok(())
}

impl Parser<'_> {
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, String>) -> Result<T, String> {
        self.depth += 1;
        let result = if self.depth > MAX_DEPTH { Err(format!("it nests over {MAX_DEPTH} deep")) } else { read(self) };
        self.depth -= 1;
        result
    }

    fn definition(&mut self) -> Result<(), String> {
        if self.lexer.eat("#") {
            return self.directive();
        }
        let notes = self.annotations()?;
        let keyword = self.lexer.word("a definition")?;
        match keyword.as_str() {
            "module" => {
                let name = self.name()?;
                let inner = format!("{}{name}::", self.scope);
                let outer = std::mem::replace(&mut self.scope, inner);
                self.nested(|parser| parser.block(Parser::definition))?;
                self.scope = outer;
            }
            "struct" | "union" => self.aggregate(keyword == "union", &notes)?,
            "enum" | "bitmask" => {
                let (name, mut literals) = (self.name()?, Vec::new());
                self.block(|parser| {
                    let (notes, literal) = (parser.annotations()?, parser.name()?);
                    let value =
                        if parser.lexer.eat("=") { Some(parser.integer()?) } else { parser.number(&notes, "value")? };
                    literals.push((literal, value));
                    parser.lexer.eat(",");
                    Ok(())
                })?;
                let bits = length(self.number(&notes, "bit_bound")?.unwrap_or(32))?;
                match keyword == "enum" {
                    true => self.library.define_enum(&self.scope, &name, bits, literals)?,
                    false => self
                        .library
                        .define(format!("{}{name}", self.scope), Type::Bitmask(Type::size_for_bits(bits)))?,
                }
            }
            "typedef" => {
                for (name, kind) in self.declarators()? {
                    self.library.define(format!("{}{name}", self.scope), kind)?;
                }
            }
            "const" => {
                let (kind, name) = (self.kind()?, self.name()?);
                self.lexer.expect("=")?;
                if kind.scalar_size().is_some() && !matches!(kind, Type::Float(_)) {
                    let value = self.integer()?;
                    self.library.constants.insert(format!("{}{name}", self.scope), value);
                }
                while ![Token::Symbol(";"), Token::End].contains(self.lexer.peek()) {
                    self.lexer.take();
                }
            }
            other => {
                return Err(format!(
                    "`{other}` is not supported: only modules, structs, unions, enums, bitmasks, typedefs and constants are"
                ));
            }
        }
        self.lexer.expect(";")
    }

    fn directive(&mut self) -> Result<(), String> {
        let words = self.lexer.rest_of_line();
        let text = |token: &Token| match token {
            Token::Word(text) | Token::Text(text) => text.clone(),
            Token::Symbol(symbol) if !["<", ">"].contains(symbol) => (*symbol).to_owned(),
            _ => String::new(),
        };
        match (words.first().map(text).as_deref(), words.get(1..).unwrap_or_default()) {
            (Some("include"), name) => {
                // ROS 2 includes by package, from a folder further up.
                let name: String = name.iter().map(text).collect();
                let found =
                    self.file.ancestors().skip(1).take(4).map(|folder| folder.join(&name)).find(|file| file.is_file());
                let loaded = self.library.load(&found.ok_or(format!("cannot find {name}"))?);
                loaded.map_err(|problem| self.elsewhere.insert(problem).cause.clone())
            }
            (Some("define"), [Token::Word(name), Token::Integer(value)]) => {
                self.library.constants.insert(name.clone(), *value);
                Ok(())
            }
            (Some("pragma"), [Token::Word(pragma), Token::Word(name), keys @ ..]) if pragma == "keylist" => {
                let mark = |members: &mut Vec<Member>| {
                    members
                        .iter_mut()
                        .for_each(|member| member.is_key |= keys.contains(&Token::Word(member.name.clone())))
                };
                let keyed = with_members(&self.library.resolve(&self.scope, name)?, mark)?;
                self.library.types.insert(keyed.aggregate().map_or(String::new(), |one| one.name.clone()), keyed);
                Ok(())
            }
            (Some("define" | "pragma" | "ifndef" | "endif"), _) => Ok(()),
            (other, _) => {
                Err(format!("#{} is not supported; run the file through a preprocessor", other.unwrap_or_default()))
            }
        }
    }

    fn block(&mut self, mut item: impl FnMut(&mut Self) -> Result<(), String>) -> Result<(), String> {
        self.lexer.expect("{")?;
        while !self.lexer.eat("}") {
            item(self)?;
        }
        Ok(())
    }

    fn aggregate(&mut self, is_union: bool, notes: &Annotations) -> Result<(), String> {
        let name = self.name()?;
        if *self.lexer.peek() == Token::Symbol(";") {
            return Ok(());
        }
        let base = (!is_union && self.lexer.eat(":")).then(|| self.kind()).transpose()?;
        let (mut declared, mut discriminator) = (notes.declared(base)?, None);
        if is_union {
            self.lexer.expect("switch").and_then(|()| self.lexer.expect("(")).and_then(|()| self.annotations())?;
            (discriminator, declared.next_id) = (Some(self.kind()?), 1);
            self.lexer.expect(")")?;
        }
        self.block(|parser| {
            let (mut labels, mut is_default) = (Vec::new(), false);
            while let Some(word) = ["case", "default"].into_iter().find(|word| is_union && parser.lexer.eat(word)) {
                is_default |= word == "default";
                labels.extend((word == "case").then(|| parser.integer()).transpose()?.map(|label| label as i32));
                parser.lexer.expect(":")?;
            }
            let (notes, declarators) = (parser.annotations()?, parser.declarators()?);
            parser.lexer.expect(";")?;
            let (is_key, is_optional) =
                (notes.has("key") | parser.lexer.eat("//@key"), notes.has("optional") && !is_union);
            declarators.into_iter().try_for_each(|(name, kind)| {
                let member = Member { name, id: 0, kind, is_key, is_optional, labels: labels.clone(), is_default };
                declared.add(member, parser.number(&notes, "id")?, notes.text("hashid"))
            })
        })?;
        declared.define(self.library, format!("{}{name}", self.scope), discriminator)
    }

    fn annotations(&mut self) -> Result<Annotations, String> {
        let mut all = Vec::new();
        while self.lexer.eat("@") {
            let (name, mut tokens, mut open) =
                (self.lexer.word("an annotation")?, Vec::new(), usize::from(self.lexer.eat("(")));
            while open > 0 {
                match self.lexer.take() {
                    Token::Symbol("(") => open += 1,
                    Token::Symbol(")") => open -= 1,
                    Token::End => return Err(format!("@{name} has no closing bracket")),
                    Token::Integer(number) if tokens.last() == Some(&Token::Symbol("-")) => {
                        tokens.push(Token::Integer(-number))
                    }
                    token => tokens.push(token),
                }
            }
            all.push((name, tokens));
        }
        Ok(Annotations(all))
    }

    fn number(&self, notes: &Annotations, name: &str) -> Result<Option<i128>, String> {
        let number = |token: Option<&Token>| match token {
            Some(Token::Integer(number)) => Ok(*number),
            Some(Token::Word(constant)) => self.library.constant(&self.scope, constant),
            _ => Err(format!("@{name} needs a number")),
        };
        notes.get(name).map(number).transpose()
    }

    /// An underscore before it lets a keyword be a name.
    fn name(&mut self) -> Result<String, String> {
        self.lexer.word("a name").map(|name| name.strip_prefix('_').unwrap_or(&name).to_owned())
    }

    fn scoped_name(&mut self) -> Result<String, String> {
        let mut name = if self.lexer.eat("::") { "::".to_owned() } else { String::new() } + &self.name()?;
        while self.lexer.eat("::") {
            name = name + "::" + &self.name()?;
        }
        Ok(name)
    }

    /// A type, and the names that are declared with it.
    fn declarators(&mut self) -> Result<Vec<(String, Type)>, String> {
        let (kind, mut all) = (self.kind()?, Vec::new());
        while all.is_empty() || self.lexer.eat(",") {
            let (name, mut lengths) = (self.name()?, Vec::new());
            while self.lexer.eat("[") {
                lengths.push(self.bound("]")?);
            }
            all.push((name, kind.clone().in_arrays(&lengths)?));
        }
        Ok(all)
    }

    fn bound(&mut self, closing: &str) -> Result<u32, String> {
        length(self.integer()?).and_then(|bound| self.lexer.expect(closing).map(|()| bound))
    }

    fn kind(&mut self) -> Result<Type, String> {
        let mut name = self.scoped_name()?;
        while ["unsigned", "long", "unsigned long"].contains(&name.as_str())
            && let Some(word) = ["short", "long", "double"].into_iter().find(|word| self.lexer.eat(word))
        {
            name = name + " " + word;
        }
        match name.as_str() {
            "string" if self.lexer.eat("<") => self.bound(">").map(Type::String),
            "wstring" if self.lexer.eat("<") => self.bound(">").map(Type::WideString),
            "sequence" => {
                let element =
                    self.lexer.expect("<").and_then(|()| self.annotations()).and_then(|_| self.nested(Parser::kind))?;
                element.in_sequence(if self.lexer.eat(",") {
                    self.bound(">")?
                } else {
                    self.lexer.expect(">").map(|()| 0)?
                })
            }
            _ => self.library.resolve(&self.scope, &name).or_else(|cause| Type::primitive(&name).ok_or(cause)),
        }
    }

    fn integer(&mut self) -> Result<i128, String> {
        self.nested(|parser| parser.operation(0))
    }

    /// From the operators that bind least on.
    fn operation(&mut self, level: usize) -> Result<i128, String> {
        let Some(operators) = [&["|"][..], &["&"], &["+", "-"], &["*", "/", "%"]].get(level).copied() else {
            return self.operand();
        };
        let mut left = self.operation(level + 1)?;
        while let Some(operator) = operators.iter().find(|operator| self.lexer.eat(operator)) {
            let right = self.operation(level + 1)?;
            let result = match *operator {
                "|" => Some(left | right),
                "&" => Some(left & right),
                "+" => left.checked_add(right),
                "-" => left.checked_sub(right),
                "*" => left.checked_mul(right),
                "/" => left.checked_div(right),
                _ => left.checked_rem(right),
            };
            left = result.ok_or("a constant overflows, or divides by zero")?;
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<i128, String> {
        if let Some(truth) = ["FALSE", "TRUE"].into_iter().position(|word| self.lexer.eat(word)) {
            return Ok(truth as i128);
        }
        if matches!(self.lexer.peek(), Token::Word(_) | Token::Symbol("::")) {
            return self.scoped_name().and_then(|name| self.library.constant(&self.scope, &name));
        }
        match self.lexer.take() {
            Token::Integer(number) => Ok(number),
            Token::Text(letter) if letter.len() == 1 => Ok(letter.as_bytes()[0].into()),
            Token::Symbol("-") => self.nested(Parser::operand).map(i128::saturating_neg),
            Token::Symbol("(") => self.integer().and_then(|inner| self.lexer.expect(")").map(|()| inner)),
            other => Err(format!("expected an integer, not {other}")),
        }
    }
}
