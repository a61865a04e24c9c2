//! The source's rules, in its own order, and what they do with a client.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::rc::Rc;

use ipnet::IpNet;

use super::findings::{Budget, Findings, Place, Result, quoted};
use super::regex;

pub type Ports = RangeInclusive<u16>;

#[derive(Clone)]
pub enum Decision {
    Reject,
    /// An index into the service's pools.
    Pool(usize),
    /// The first rule that matches, or else the fallback.
    First(Rc<[(Condition, Decision)]>, Rc<Decision>),
}

#[derive(Clone)]
pub enum Condition {
    Always(bool),
    Test(Rc<Test>),
    Not(Rc<Condition>),
    All(Rc<[Condition]>),
    Any(Rc<[Condition]>),
    /// The verdict of the first that matches, or else false.
    FirstOf(Rc<[(Condition, bool)]>),
}

pub enum Test {
    From(Vec<IpNet>),
    Port(Vec<Ports>),
    Name(Names),
    /// The client offers one of these ALPN protocols.
    Offers(Vec<String>),
    Opening(Opening),
}

/// What a client sends first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Opening {
    Nothing,
    Tls,
    Ssh,
    Http,
    Other,
}

/// Server names.
#[derive(Default)]
pub struct Names {
    /// `example.com` for itself, `.example.com` for all below it, and the empty text for any name.
    pub patterns: BTreeSet<String>,
    /// A pattern that also matches names which ringlb cannot list, and where it is written.
    pub wider: Option<(Place, String)>,
}

/// Stands for all clients that no rule tells apart.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    /// The `From` tests that hold it.
    pub sources: &'a BTreeSet<*const Test>,
    pub port: u16,
    pub opening: Opening,
    /// A pattern of [`Names`]. A wildcard stands for a name that no narrower pattern matches.
    pub name: Option<&'a str>,
    pub offers: &'a [&'a str],
    /// A test that this client passes although its name is not among the patterns.
    pub also_passes: Option<&'a Test>,
}

/// The patterns that match `name`, the most specific first.
pub fn patterns_for(name: &str) -> impl Iterator<Item = &str> {
    let dots = name.match_indices('.').filter(|&(at, _)| at > 0);
    let below = dots.map(|(at, _)| &name[at..]);
    [name].into_iter().chain(below).chain([""])
}

impl Decision {
    pub fn first(rules: Vec<(Condition, Self)>, fallback: Self) -> Self {
        match rules.is_empty() {
            true => fallback,
            false => Self::First(rules.into(), fallback.into()),
        }
    }

    /// The client's pool, or `None` if it is refused.
    pub fn decide(&self, client: &Client, budget: &Budget) -> Result<Option<usize>> {
        match self {
            Self::Reject => Ok(None),
            Self::Pool(index) => Ok(Some(*index)),
            Self::First(rules, fallback) => {
                for (condition, then) in rules.iter() {
                    if condition.holds(client, budget)? {
                        return then.decide(client, budget);
                    }
                }
                fallback.decide(client, budget)
            }
        }
    }

    /// Each test once, in the order of the rules.
    pub fn tests(&self, budget: &Budget) -> Result<Vec<&Test>> {
        let (mut tests, mut seen) = (Vec::<&Test>::new(), BTreeSet::new());
        self.collect(&mut tests, budget)?;
        tests.retain(|&test| seen.insert(std::ptr::from_ref(test)));
        Ok(tests)
    }

    fn collect<'a>(&'a self, tests: &mut Vec<&'a Test>, budget: &Budget) -> Result {
        let Self::First(rules, fallback) = self else {
            return Ok(());
        };
        for (condition, then) in rules.iter() {
            condition.collect(tests, budget)?;
            then.collect(tests, budget)?;
        }
        fallback.collect(tests, budget)
    }
}

impl From<Test> for Condition {
    fn from(test: Test) -> Self {
        Self::Test(test.into())
    }
}

impl Condition {
    pub fn negated(self) -> Self {
        Self::Not(self.into())
    }

    fn holds(&self, client: &Client, budget: &Budget) -> Result<bool> {
        budget.spend(1)?;
        let find = |parts: &[Self], wanted: bool| {
            let mut verdicts = parts.iter().map(|part| part.holds(client, budget));
            let found = verdicts.find(|verdict| *verdict != Ok(!wanted));
            found.unwrap_or(Ok(!wanted))
        };
        match self {
            Self::Always(verdict) => Ok(*verdict),
            Self::Test(test) => Ok(test.passes(client)),
            Self::Not(inner) => Ok(!inner.holds(client, budget)?),
            Self::All(parts) => find(parts, false),
            Self::Any(parts) => find(parts, true),
            Self::FirstOf(rules) => {
                for (condition, verdict) in rules.iter() {
                    if condition.holds(client, budget)? {
                        return Ok(*verdict);
                    }
                }
                Ok(false)
            }
        }
    }

    /// Adds its tests, with repeats.
    pub fn collect<'a>(&'a self, tests: &mut Vec<&'a Test>, budget: &Budget) -> Result {
        budget.spend(10)?;
        match self {
            Self::Always(_) => Ok(()),
            Self::Test(test) => {
                tests.push(test);
                Ok(())
            }
            Self::Not(inner) => inner.collect(tests, budget),
            Self::All(parts) | Self::Any(parts) => {
                (parts.iter()).try_for_each(|part| part.collect(tests, budget))
            }
            Self::FirstOf(rules) => {
                (rules.iter()).try_for_each(|(part, _)| part.collect(tests, budget))
            }
        }
    }
}

impl Test {
    fn passes(&self, client: &Client) -> bool {
        match self {
            _ if client
                .also_passes
                .is_some_and(|test| std::ptr::eq(test, self)) =>
            {
                true
            }
            Self::From(_) => client.sources.contains(&std::ptr::from_ref(self)),
            Self::Port(ranges) => ranges.iter().any(|ports| ports.contains(&client.port)),
            Self::Name(names) => client.name.is_some_and(|name| {
                patterns_for(name).any(|pattern| names.patterns.contains(pattern))
            }),
            Self::Offers(wanted) => (client.offers.iter()).any(|p| wanted.iter().any(|w| w == p)),
            Self::Opening(opening) => client.opening == *opening,
        }
    }

    pub fn needs_bytes(&self) -> bool {
        !matches!(self, Self::From(_) | Self::Port(_))
    }
}

impl Names {
    pub fn any() -> Self {
        Self {
            patterns: [String::new()].into(),
            wider: None,
        }
    }

    pub fn add_exact(&mut self, name: &str, place: &Place, findings: &mut Findings) {
        self.add(name, "", place, findings);
    }

    pub fn add_below(&mut self, domain: &str, place: &Place, findings: &mut Findings) {
        self.add(domain, ".", place, findings);
    }

    /// Every name that ends so. `example.com` also ends `myexample.com`, which ringlb cannot match.
    pub fn add_suffix(&mut self, suffix: &str, place: &Place, findings: &mut Findings) {
        if let Some(domain) = suffix.strip_prefix('.') {
            return self.add_below(domain, place, findings);
        }
        self.add_exact(suffix, place, findings);
        self.add_below(suffix, place, findings);
        self.note_wider(suffix, place);
    }

    pub fn add_regex(&mut self, text: &str, place: &Place, findings: &mut Findings) -> Result {
        let expanded = regex::expand(text, b".")?;
        for choice in &expanded.choices {
            match (choice.open_start, choice.open_end, choice.text.as_str()) {
                (true, _, "") | (_, true, "") => _ = self.patterns.insert(String::new()),
                // Without an anchor, only what looks like a whole domain is meant as one.
                (_, true, name) if !name.trim_start_matches('.').contains('.') => {
                    return Err(regex::not_a_list(text));
                }
                (_, true, name) if name.ends_with('.') => return Err(regex::not_a_list(text)),
                (true, _, suffix) => self.add_suffix(suffix, place, findings),
                (false, _, name) => self.add_exact(name, place, findings),
            }
        }
        let is_open = |choice: &regex::Choice| choice.open_end && !choice.text.is_empty();
        if expanded.is_rough || expanded.choices.iter().any(is_open) || self.wider.is_some() {
            self.wider = Some((place.clone(), text.into()));
        }
        Ok(())
    }

    pub fn note_wider(&mut self, pattern: &str, place: &Place) {
        self.wider.get_or_insert((place.clone(), pattern.into()));
    }

    fn add(&mut self, name: &str, prefix: &str, place: &Place, findings: &mut Findings) {
        let is_label = |label: &str| {
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            (1..=63).contains(&label.len()) && label.bytes().all(is_allowed)
        };
        if name.len() <= 253 && name.split('.').all(is_label) {
            let pattern = format!("{prefix}{}", name.to_ascii_lowercase());
            self.patterns.insert(pattern);
        } else {
            let name = quoted(name);
            let text = format!("{name} is no server name, so it matched no client and is dropped");
            findings.note(place, text);
        }
    }
}
