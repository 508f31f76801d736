//! Filter expressions in the SQL subset of DDS 1.4 annex B.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::str::FromStr;

use cops_pdp::xml::hint;

use super::lexer::{Dialect, Lexer, Token};
use super::path::{Field, Path};
use super::types::{MAX_DEPTH, Type, Value};

const LONGEST: usize = 4096;

#[derive(Clone, Debug, PartialEq)]
enum Tree<T> {
    Any(Vec<Tree<T>>),
    All(Vec<Tree<T>>),
    Not(Box<Tree<T>>),
    Test(T, Relation, T),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Relation {
    /// Whether it holds when the left side is less, equal and greater.
    Order([bool; 3]),
    Like,
}

#[derive(Clone, Debug, PartialEq)]
enum Term {
    Name(Path),
    Literal(Value),
}

/// A sound expression, for any type.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub text: String,
    tree: Tree<Term>,
}

enum Operand {
    Field(Field),
    Constant(Value),
}

/// An expression for one type.
pub struct Sieve(Tree<Operand>);

impl FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Result<Filter, String> {
        let read = || {
            if text.len() > LONGEST {
                return Err(format!("it is over {LONGEST} bytes long"));
            }
            let mut lexer = Lexer::new(text, Dialect::Sql).map_err(|(_, cause)| cause)?;
            let tree = condition(&mut lexer, 0)?;
            if *lexer.peek() == Token::End { Ok(tree) } else { Err(lexer.unexpected("AND, OR or the end")) }
        };
        read().map(|tree| Filter { text: text.into(), tree }).map_err(|cause| format!("is not a filter: {cause}"))
    }
}

fn condition(lexer: &mut Lexer, depth: usize) -> Result<Tree<Term>, String> {
    let mut any = Vec::new();
    while any.is_empty() || lexer.eat_in_any_case("OR") {
        let mut all = Vec::new();
        while all.is_empty() || lexer.eat_in_any_case("AND") {
            all.push(factor(lexer, depth + 1)?);
        }
        any.push(Tree::All(all));
    }
    Ok(Tree::Any(any))
}

fn factor(lexer: &mut Lexer, depth: usize) -> Result<Tree<Term>, String> {
    if depth > MAX_DEPTH {
        return Err(format!("it nests over {MAX_DEPTH} deep"));
    }
    if lexer.eat_in_any_case("NOT") {
        return Ok(Tree::Not(factor(lexer, depth + 1)?.into()));
    }
    if lexer.eat("(") {
        return condition(lexer, depth).and_then(|inner| lexer.expect(")").map(|()| inner));
    }
    let (left, is_negated) = (term(lexer)?, lexer.eat_in_any_case("NOT"));
    let test = if lexer.eat_in_any_case("BETWEEN") {
        let low = Tree::Test(left.clone(), Relation::Order([false, true, true]), term(lexer)?);
        lexer.eat_in_any_case("AND").then_some(()).ok_or_else(|| lexer.unexpected("AND"))?;
        Tree::All(vec![low, Tree::Test(left, Relation::Order([true, true, false]), term(lexer)?)])
    } else if lexer.eat_in_any_case("LIKE") {
        Tree::Test(left, Relation::Like, term(lexer)?)
    } else {
        let order = match lexer.take() {
            Token::Symbol("<>" | "!=") if !is_negated => [true, false, true],
            Token::Symbol(symbol @ ("=" | "<" | "<=" | ">" | ">=")) if !is_negated => {
                ['<', '=', '>'].map(|sign| symbol.contains(sign))
            }
            other => return Err(format!("expected a comparison, BETWEEN or LIKE, not {other}")),
        };
        Tree::Test(left, Relation::Order(order), term(lexer)?)
    };
    Ok(if is_negated { Tree::Not(test.into()) } else { test })
}

fn term(lexer: &mut Lexer) -> Result<Term, String> {
    if let Some(truth) = ["FALSE", "TRUE"].iter().position(|word| lexer.eat_in_any_case(word)) {
        return Ok(Term::Literal(Value::Integer(truth as i128)));
    }
    if matches!(lexer.peek(), Token::Word(_)) {
        let path = Path::read(lexer)?;
        return path.is_single().then_some(Term::Name(path)).ok_or("a filter needs an index in place of `[*]`".into());
    }
    let sign = ["-", "+"].into_iter().find(|sign| lexer.eat(sign));
    Ok(Term::Literal(match (lexer.take(), sign == Some("-")) {
        (Token::Integer(number), is_negative) => Value::Integer(if is_negative { -number } else { number }),
        (Token::Float(number), is_negative) => Value::Float(if is_negative { -number } else { number }),
        (Token::Text(text), _) if sign.is_none() => Value::Text(text.into()),
        (other, _) => return Err(format!("expected a field or a value, not {other}")),
    }))
}

impl Filter {
    pub fn for_type(&self, kind: &Type) -> Result<Sieve, String> {
        bind(&self.tree, kind).map(Sieve)
    }
}

fn bind(tree: &Tree<Term>, root: &Type) -> Result<Tree<Operand>, String> {
    let each = |trees: &[Tree<Term>]| trees.iter().map(|tree| bind(tree, root)).collect::<Result<_, _>>();
    Ok(match tree {
        Tree::Any(trees) => Tree::Any(each(trees)?),
        Tree::All(trees) => Tree::All(each(trees)?),
        Tree::Not(tree) => Tree::Not(bind(tree, root)?.into()),
        Tree::Test(left, relation, right) => {
            let fields = [left, right]
                .map(|term| if let Term::Name(path) = term { Some((path, path.within(root))) } else { None });
            let Some((path, field)) =
                fields.iter().flatten().find_map(|(path, field)| Some((path, field.as_ref().ok()?)))
            else {
                return Err(fields
                    .into_iter()
                    .flatten()
                    .find_map(|(_, field)| field.err())
                    .unwrap_or("a comparison has no field".into()));
            };
            if *relation == Relation::Like && !field.kind.is_text() {
                return Err(format!("LIKE needs a string, and `{path}` is {}", field.kind.describe()));
            }
            let operand = |term| operand(term, root, &field.kind).map_err(|cause| format!("`{path}` {cause}"));
            Tree::Test(operand(left)?, *relation, operand(right)?)
        }
    })
}

/// What `term` means beside a field of the type `beside`.
fn operand(term: &Term, root: &Type, beside: &Type) -> Result<Operand, String> {
    let misfit = |what: String| Err(format!("is {}, and cannot be compared with {what}", beside.describe()));
    let label = |kind: &super::types::Enum, name: &str| {
        let names: Vec<&str> = kind.literals.iter().map(|literal| literal.0.as_str()).collect();
        let found = kind.literals.iter().find(|literal| literal.0 == name);
        found
            .map(|literal| Operand::Constant(Value::Integer(literal.1.into())))
            .ok_or(format!("has no value `{name}`{}", hint(name, &names)))
    };
    if beside.scalar_size().is_none() && !beside.is_text() {
        return misfit("anything".into());
    }
    match (term, beside) {
        (Term::Name(path), _) => match (path.within(root), beside) {
            (Ok(field), _)
                if field.kind.is_text() == beside.is_text()
                    && (field.kind.is_text() || field.kind.scalar_size().is_some()) =>
            {
                Ok(Operand::Field(field))
            }
            (Ok(field), _) => misfit(format!("`{path}`, which is {}", field.kind.describe())),
            (Err(_), Type::Enum(kind)) => label(kind, &path.to_string()),
            (Err(cause), _) => Err(format!("is compared with what is no field, nor a string in quotes: {cause}")),
        },
        (Term::Literal(Value::Text(text)), Type::Enum(kind)) => label(kind, &String::from_utf8_lossy(text)),
        (Term::Literal(Value::Text(text)), Type::Char) if text.len() == 1 => {
            Ok(Operand::Constant(Value::Integer(text[0].into())))
        }
        (Term::Literal(Value::Text(_)), _) if !beside.is_text() => misfit("a string".into()),
        (Term::Literal(Value::Integer(_) | Value::Float(_)), _) if beside.is_text() => misfit("a number".into()),
        // 0.1 is to equal the float that a writer makes of 0.1.
        (Term::Literal(Value::Float(number)), Type::Float(4)) => {
            Ok(Operand::Constant(Value::Float((*number as f32).into())))
        }
        (Term::Literal(value), _) => Ok(Operand::Constant(value.clone())),
    }
}

impl Sieve {
    pub fn passes(&self, sample: &Value) -> bool {
        truth(&self.0, sample) == Some(true)
    }
}

/// As in SQL, a test of a field that the sample lacks is neither true nor false.
fn truth(tree: &Tree<Operand>, sample: &Value) -> Option<bool> {
    let unless = |trees: &[Tree<Operand>], decisive: bool| {
        let mut result = Some(!decisive);
        for truth in trees.iter().map(|tree| truth(tree, sample)) {
            if truth == Some(decisive) {
                return truth;
            }
            result = result.and(truth);
        }
        result
    };
    match tree {
        Tree::Any(trees) => unless(trees, true),
        Tree::All(trees) => unless(trees, false),
        Tree::Not(tree) => truth(tree, sample).map(|holds| !holds),
        Tree::Test(left, relation, right) => {
            let [left, right] = [left, right].map(|operand| match operand {
                Operand::Field(field) => field.get(sample),
                Operand::Constant(value) => Some(Cow::Borrowed(value)),
            });
            match (relation, &*left?, &*right?) {
                (Relation::Order(holds), left, right) => Some(holds[(order(left, right)? as i8 + 1) as usize]),
                (Relation::Like, Value::Text(text), Value::Text(pattern)) => Some(is_like(text, pattern)),
                _ => None,
            }
        }
    }
}

fn order(left: &Value, right: &Value) -> Option<Ordering> {
    match (left, right) {
        (Value::Integer(left), Value::Integer(right)) => Some(left.cmp(right)),
        (Value::Text(left), Value::Text(right)) => Some(left.cmp(right)),
        (Value::Float(left), Value::Float(right)) => left.partial_cmp(right),
        (Value::Integer(left), Value::Float(right)) => (*left as f64).partial_cmp(right),
        (Value::Float(left), Value::Integer(right)) => left.partial_cmp(&(*right as f64)),
        _ => None,
    }
}

/// `%` matches any characters, and `_` one.
fn is_like(text: &[u8], pattern: &[u8]) -> bool {
    let after = |at: usize| (at + 1..text.len()).find(|next| text[*next] & 0xc0 != 0x80).unwrap_or(text.len());
    let (mut at, mut next, mut retry) = (0, 0, None);
    while at < text.len() {
        (at, next) = match (pattern.get(next), retry) {
            (Some(b'%'), _) => *retry.insert((at, next + 1)),
            (Some(b'_'), _) => (after(at), next + 1),
            (Some(byte), _) if *byte == text[at] => (at + 1, next + 1),
            (_, Some((from, rest))) => *retry.insert((after(from), rest)),
            (_, None) => return false,
        };
    }
    pattern[next..].iter().all(|byte| *byte == b'%')
}
