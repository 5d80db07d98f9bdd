//! Text to an expression tree, by recursive descent. Spans count from the start of the text.

use super::error::{Checked, Mistake};
use super::expr::{Binary, Expr, Unary};
use super::units::{self, Conversion};
use super::when::{Comparison, When};
use super::{limits, steam, written_log_mean};
use foldhash::HashMap;

const NO_CONDITIONS: &str = "an expression cannot hold a condition. Write an equation for each case, with a `when` such as \"LT > 1.5\", or use `min`, `max` or a table";

/// What names mean in an expression.
#[derive(Default)]
pub struct Scope {
    pub variables: HashMap<String, usize>,
    /// By variable, as far as they are known yet.
    pub units: Vec<Option<String>>,
    /// Each function that has been given a variable in a unit that cannot be converted, its own unit, and that one.
    pub unconverted: std::cell::RefCell<Vec<[String; 3]>>,
    /// Where a text may not mean what it says.
    pub warnings: std::cell::RefCell<std::collections::BTreeSet<String>>,
    pub constants: HashMap<String, f64>,
    pub tables: HashMap<String, std::sync::Arc<super::Table>>,
    pub period_seconds: f64,
}

impl Scope {
    fn has(&self, name: &str) -> bool {
        self.variables.contains_key(name)
            || self.constants.contains_key(name)
            || self.tables.contains_key(name)
    }

    pub fn expression(&self, text: &str) -> Checked<Expr> {
        if let Some(&index) = self.variables.get(text) {
            return Ok(Expr::Variable { index: index as u32, back: 0 });
        }
        let mut parser = Parser { scope: self, text, at: 0, depth: 0, copied: 0 };
        let expr = parser.sum()?;
        parser.end()?;
        Ok(expr)
    }

    /// An expression that holds at every instant.
    pub fn rate(&self, text: &str) -> Checked<Expr> {
        let mut parser = Parser { scope: self, text, at: 0, depth: 0, copied: 0 };
        if parser.sum().is_ok() && parser.copied > 0 {
            let remedy =
                "`der` is the change since the last tick; write that variable's own rate in its place";
            return Err(Mistake::new(0..text.len(), "a rate cannot hold `der`", remedy));
        }
        self.expression(text)
    }

    /// Its variables are the plant's readings.
    pub fn condition(&self, text: &str) -> Checked<When> {
        if self.variables.contains_key(text) {
            return Ok(When::Compare(self.expression(text)?.form(), Comparison::NOT_ZERO));
        }
        let mut parser = Parser { scope: self, text, at: 0, depth: 0, copied: 0 };
        let condition = parser.any()?;
        parser.end()?;
        Ok(condition)
    }

    /// Reads `left = right` as `left − right`.
    pub fn equation(&self, text: &str) -> Checked<Expr> {
        let mut parser = Parser { scope: self, text, at: 0, depth: 0, copied: 0 };
        let left = parser.sum()?;
        parser.expect("=", "an equation reads \"left = right\", with `*` between factors")?;
        let right = parser.sum()?;
        parser.end()?;
        Ok(Expr::sum(vec![(1.0, left), (-1.0, right)]))
    }
}

struct Parser<'a> {
    scope: &'a Scope,
    text: &'a str,
    at: usize,
    depth: usize,
    /// Nodes that `der` has duplicated; nesting it doubles the tree each time.
    copied: usize,
}

impl<'a> Parser<'a> {
    fn rest(&mut self) -> &'a str {
        let rest = self.text[self.at..].trim_start();
        self.at = self.text.len() - rest.len();
        rest
    }

    fn take(&mut self, token: &str) -> bool {
        let found = self.rest().starts_with(token);
        self.at += if found { token.len() } else { 0 };
        found
    }

    fn unexpected(&mut self, expected: &str, remedy: &str) -> Mistake {
        let found = self.rest().chars().next().map_or("the end".to_owned(), |c| format!("`{c}`"));
        let remedy = if self.rest().starts_with(['<', '>', '?']) { NO_CONDITIONS } else { remedy };
        Mistake::new(self.at..self.at + 1, format!("expected {expected}, found {found}"), remedy)
    }

    fn expect(&mut self, token: &str, remedy: &str) -> Checked<()> {
        if self.take(token) { Ok(()) } else { Err(self.unexpected(&format!("`{token}`"), remedy)) }
    }

    fn end(&mut self) -> Checked<()> {
        if self.rest().is_empty() {
            return Ok(());
        }
        Err(self.unexpected("an operator", "join the parts with + - * / ^, and use a point for decimals"))
    }

    fn deeper(&mut self) -> Checked<()> {
        self.depth += 1;
        if self.depth > limits::EXPRESSION_DEPTH || self.copied > limits::EXPRESSION_NODES {
            let cause =
                format!("this expression is too large, or nests over {} deep", limits::EXPRESSION_DEPTH);
            return Err(Mistake::new(self.at..self.at, cause, "name its parts as variables of their own"));
        }
        Ok(())
    }

    fn sign(&mut self) -> Option<f64> {
        if self.take("+") { Some(1.0) } else { (self.take("-") || self.take("−")).then_some(-1.0) }
    }

    fn take_word(&mut self, word: &str) -> bool {
        let is_whole = self
            .rest()
            .strip_prefix(word)
            .is_some_and(|rest| !rest.starts_with(|c: char| c.is_alphanumeric() || c == '_' || c == '.'));
        is_whole && self.take(word)
    }

    fn any(&mut self) -> Checked<When> {
        let mut any = vec![vec![self.claim()?]];
        loop {
            if self.take_word("or") {
                any.push(Vec::new());
            } else if !self.take_word("and") {
                return Ok(When::Any(any.into_iter().map(When::All).collect()));
            }
            let (claim, last) = (self.claim()?, any.len() - 1);
            any[last].push(claim);
        }
    }

    fn claim(&mut self) -> Checked<When> {
        self.deeper()?;
        let (start, depth) = (self.at, self.depth);
        let claim = if self.take_word("not") {
            When::Not(Box::new(self.claim()?))
        } else {
            // A bracket holds a number if it can, and otherwise a condition.
            match self.comparison() {
                Err(mistake) => {
                    (self.at, self.depth) = (start, depth);
                    let inner = if self.take("(") { self.any()? } else { return Err(mistake) };
                    self.expect(")", "close the bracket")?;
                    inner
                }
                Ok(comparison) => comparison,
            }
        };
        self.depth = depth - 1;
        Ok(claim)
    }

    fn comparison(&mut self) -> Checked<When> {
        let left = self.sum()?;
        Ok(match Comparison::NAMED.iter().find(|(symbol, _)| self.take(symbol)) {
            Some(&(_, how)) => When::Compare(Expr::sum(vec![(1.0, left), (-1.0, self.sum()?)]).form(), how),
            None => When::Compare(left.form(), Comparison::NOT_ZERO),
        })
    }

    fn sum(&mut self) -> Checked<Expr> {
        let mut parts = vec![(1.0, self.product()?)];
        while let Some(sign) = self.sign() {
            parts.push((sign, self.product()?));
        }
        Ok(if parts.len() == 1 { parts.remove(0).1 } else { Expr::sum(parts) })
    }

    fn product(&mut self) -> Checked<Expr> {
        let depth = self.depth;
        let mut product = self.power()?;
        loop {
            let op = if self.take("*") {
                Binary::Multiply
            } else if self.take("/") {
                Binary::Divide
            } else {
                break;
            };
            self.deeper()?;
            let factor = self.power()?;
            let log_mean =
                if op == Binary::Divide { written_log_mean::in_quotient(&product, &factor) } else { None };
            product = log_mean.unwrap_or_else(|| Expr::binary(op, product, factor));
        }
        self.depth = depth;
        Ok(product)
    }

    fn power(&mut self) -> Checked<Expr> {
        self.deeper()?;
        let expr = match self.sign() {
            Some(sign) => Expr::sum(vec![(sign, self.power()?)]),
            None => match self.atom()? {
                base if self.take("^") || self.take("**") => Expr::binary(Binary::Power, base, self.power()?),
                base => base,
            },
        };
        self.depth -= 1;
        Ok(expr)
    }

    fn atom(&mut self) -> Checked<Expr> {
        if self.take("(") {
            let inner = self.sum()?;
            self.expect(")", "close the bracket")?;
            return Ok(inner);
        }
        let (rest, start) = (self.rest(), self.at);
        if rest.starts_with(|c: char| c.is_ascii_digit() || c == '.')
            && let Ok((number, length)) = fast_float2::parse_partial(rest)
        {
            self.at += length;
            return Ok(Expr::Number(number));
        }
        if let Some((name, _)) = rest.strip_prefix('`').and_then(|rest| rest.split_once('`')) {
            self.at += name.len() + 2;
            return if self.take("(") { self.call(name, start) } else { self.named(name, start) };
        }
        let name = rest.split(|c: char| !(c.is_alphanumeric() || c == '_' || c == '.')).next().unwrap_or("");
        if name.is_empty() {
            let remedy = "a name with spaces or symbols goes in backticks, like `FT-101`";
            return Err(self.unexpected("a number, a name or `(`", remedy));
        }
        self.at += name.len();
        if name.eq_ignore_ascii_case("if") && !self.scope.has(name) {
            return Err(Mistake::new(start..self.at, format!("there is no `{name}`"), NO_CONDITIONS));
        }
        self.warn_of_dashes(name, rest);
        if self.take("(") { self.call(name, start) } else { self.named(name, start) }
    }

    /// `feed-2` is a difference, even where something has that name. The `rest` of the text starts with the `name`.
    fn warn_of_dashes(&self, name: &str, rest: &str) {
        let word = rest.split(|c: char| !(c.is_alphanumeric() || "_.-".contains(c))).next().unwrap_or("");
        let ends =
            word.match_indices('-').map(|(end, _)| end).chain([word.len()]).take(limits::EXPRESSION_DEPTH);
        for whole in
            ends.filter(|&end| end > name.len()).map(|end| &word[..end]).filter(|whole| self.scope.has(whole))
        {
            self.scope.warnings.borrow_mut().insert(format!(
                "`{whole}` is read as a subtraction in \"{}\", though it is a name too; put backticks around the name, or spaces around the minus",
                self.text
            ));
        }
    }

    fn named(&self, name: &str, start: usize) -> Checked<Expr> {
        let Scope { variables, constants, .. } = self.scope;
        if let Some(&index) = variables.get(name) {
            return Ok(Expr::Variable { index: index as u32, back: 0 });
        }
        if let Some(number) = constants.get(name).copied().or((name == "pi").then_some(std::f64::consts::PI))
        {
            return Ok(Expr::Number(number));
        }
        let mut known: Vec<&str> = variables.keys().chain(constants.keys()).map(String::as_str).collect();
        known.sort_unstable();
        let remedy = match known
            .iter()
            .find(|whole| whole.len() > name.len() && self.text[start..].starts_with(**whole))
        {
            Some(whole) => format!("write `{whole}` with those backticks around it, as it holds symbols"),
            None => "declare it under [variables], [streams] or [constants]".to_owned(),
        };
        Err(Mistake::unknown(start..start + name.len(), "name", name, known, &remedy))
    }

    fn call(&mut self, name: &str, start: usize) -> Checked<Expr> {
        let mut arguments = vec![self.sum()?];
        while self.take(",") {
            arguments.push(self.sum()?);
        }
        self.expect(")", "close the bracket")?;
        let span = start..self.at;
        let misused = |usage: &str| {
            Mistake::new(span.clone(), format!("wrong arguments for `{name}`"), format!("write {usage}"))
        };
        if let Some(&(_, op)) = Unary::NAMED.iter().find(|(known, _)| *known == name) {
            let [x] = arguments.try_into().map_err(|_| misused(&format!("{name}(x)")))?;
            return Ok(Expr::unary(op, x));
        }
        if let Some(&(_, op)) = Binary::NAMED.iter().find(|(known, _)| *known == name) {
            let [a, b] = arguments.try_into().map_err(|_| misused(&format!("{name}(a, b)")))?;
            return Ok(Expr::binary(op, a, b));
        }
        if let Some(table) = self.scope.tables.get(name) {
            let [x] = arguments.try_into().map_err(|_| misused(&format!("{name}(x)")))?;
            return Ok(x
                .as_number()
                .map_or_else(|| Expr::Lookup(table.clone(), Box::new(x)), |x| Expr::Number(table.at(x).0)));
        }
        if let Some(&(_, property, units)) = steam::NAMED.iter().find(|&&(known, ..)| known == name) {
            if arguments.len() != units.len() {
                return Err(misused(&format!("{name}({}), in these units", units.join(", "))));
            }
            for (argument, wanted) in arguments.iter_mut().zip(units) {
                let Expr::Variable { index, .. } = *argument else { continue };
                let Some(Some(given)) = self.scope.units.get(index as usize) else { continue };
                match units::conversion(given, wanted) {
                    Some(conversion) if conversion.changes_nothing() => {}
                    _ if units::is_everyday(given) => {
                        let remedy = format!(
                            "declare the variable in {wanted}, and give its sensor `unit = \"{given}\"`; pressures are absolute"
                        );
                        return Err(Mistake::new(
                            span,
                            format!("`{name}` takes {wanted}, and is given {given}"),
                            remedy,
                        ));
                    }
                    Some(Conversion { factor, offset }) => {
                        *argument = Expr::sum(vec![(factor, argument.clone()), (1.0, Expr::Number(offset))]);
                    }
                    None => self.scope.unconverted.borrow_mut().push([
                        format!("`{name}`"),
                        (*wanted).into(),
                        given.clone(),
                    ]),
                }
            }
            let second = arguments.get(1).cloned().unwrap_or(Expr::Number(0.0));
            return Ok(Expr::binary(Binary::Steam(property), arguments.swap_remove(0), second));
        }
        let most = f64::from(limits::TICKS_BACK);
        match (name, &arguments[..]) {
            ("prev", [x]) => Ok(x.earlier(1)),
            ("prev", [x, Expr::Number(n)]) if n.fract() == 0.0 && (0.0..=most).contains(n) => {
                Ok(x.earlier(*n as u32))
            }
            ("prev", _) => Err(misused(&format!("prev(x), or prev(x, n) with a whole n from 0 to {most}"))),
            ("der", [x]) => {
                x.walk(&mut |_| self.copied += 1);
                self.deeper()?;
                self.depth -= 1;
                Ok(x.clone().change(1.0 / self.scope.period_seconds))
            }
            ("der", _) => Err(misused("der(x)")),
            ("lmtd", [a, b]) => Ok(Expr::binary(Binary::LogMean, a.clone(), b.clone())),
            ("lmtd", _) => Err(misused("lmtd(a, b), with the temperature differences at the two ends")),
            ("log" | "LOG" | "Log", _) => {
                let remedy = "write `ln` for the natural logarithm, or `log10` for the common one";
                Err(Mistake::new(start..start + name.len(), format!("`{name}` has two meanings"), remedy))
            }
            _ => {
                let known = Unary::NAMED.iter().map(|f| f.0).chain(Binary::NAMED.iter().map(|f| f.0));
                let known: Vec<&str> = known
                    .chain(["prev", "der", "lmtd"])
                    .chain(steam::NAMED.iter().map(|&(name, ..)| name))
                    .chain(self.scope.tables.keys().map(String::as_str))
                    .collect();
                let remedy = format!("put `*` before the bracket, or use one of: {}", known.join(", "));
                Err(Mistake::unknown(start..start + name.len(), "function", name, known, &remedy))
            }
        }
    }
}
