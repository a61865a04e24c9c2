//! One setting, read as forgivingly as it can be without guessing.

use std::borrow::Cow;
use std::num::NonZeroU32;
use std::ops::Range;
use std::time::Duration;

use toml::Spanned;
use toml::de::DeValue;

use super::Timeout;
use super::diagnostic::{Fault, Result, quoted};
use super::keys::{Key, Kind};
use super::suggest::folded;
use super::table::Table;

/// Short enough that no timer or `Instant` can overflow.
const LONGEST_DURATION: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const LONGEST_NAME: usize = 255;

#[derive(Clone)]
pub(super) struct Value<'a> {
    key: &'static Key,
    /// The key's kind, or that of its items.
    kind: Kind,
    written: Option<&'a DeValue<'a>>,
    /// Its own, or that of the table from which it is missing.
    span: Option<Range<usize>>,
}

impl<'a> Value<'a> {
    pub fn written(key: &'static Key, kind: Kind, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self {
            key,
            kind,
            written: Some(value.get_ref()),
            span: Some(value.span()),
        }
    }

    pub fn unwritten(key: &'static Key, table: Option<Range<usize>>) -> Self {
        Self {
            key,
            kind: key.kind,
            written: None,
            span: table,
        }
    }

    pub fn is_written(&self) -> bool {
        self.written.is_some()
    }

    pub fn is_table(&self) -> bool {
        self.written.is_some_and(DeValue::is_table)
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn fault(&self, problem: impl Into<String>) -> Fault {
        Fault::new(self.span.clone(), problem)
    }

    /// Says what the setting must be, and what it is instead.
    pub fn must_be(&self, wanted: &str) -> Fault {
        let found = match self.written {
            Some(DeValue::Array(_)) => "a list".into(),
            Some(DeValue::Table(_)) => "a table".into(),
            Some(DeValue::Datetime(_)) => "a date or time".into(),
            _ => match self.scalar(wanted) {
                Ok(text) if text.trim().is_empty() => "empty".into(),
                Ok(text) => quoted(&text),
                Err(fault) => return fault,
            },
        };
        self.fault(format!("`{}` must be {wanted}, not {found}", self.key.name))
    }

    /// A string, number or boolean as text, so that `"2"` and `2` read alike.
    fn scalar(&self, wanted: &str) -> Result<Cow<'a, str>> {
        let Key {
            name,
            default,
            about,
            ..
        } = self.key;
        match self.written {
            None => default
                .map(Cow::from)
                .ok_or_else(|| self.fault(format!("`{name}` is missing")).help(*about)),
            Some(DeValue::String(text)) => {
                check_encoding(text, self.span.clone())?;
                Ok(text.as_ref().into())
            }
            Some(DeValue::Integer(number)) => {
                let decimal = i128::from_str_radix(number.as_str(), number.radix());
                Ok(decimal
                    .map_or_else(|_| number.to_string(), |n| n.to_string())
                    .into())
            }
            Some(DeValue::Float(number)) => Ok(number.as_str().into()),
            Some(DeValue::Boolean(flag)) => Ok(flag.to_string().into()),
            Some(_) => Err(self.must_be(wanted)),
        }
    }

    /// Text in which every character counts, spaces and line ends too.
    pub fn verbatim(&self) -> Result<String> {
        self.scalar("text").map(Cow::into_owned)
    }

    /// One line of text, without the spaces round it.
    pub fn text(&self) -> Result<String> {
        let text = self.scalar("text")?;
        match trimmed(&text) {
            "" => Err(self
                .fault(format!("`{}` is empty", self.key.name))
                .help(self.key.about)),
            text => one_line(text, self.span.clone()),
        }
    }

    /// The name of a pool or an upstream.
    pub fn name(&self) -> Result<String> {
        name(&self.text()?, self.span.clone())
    }

    pub fn flag(&self) -> Result<bool> {
        const WANTED: &str = "true or false";
        match folded(&self.scalar(WANTED)?).as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(self.must_be(WANTED)),
        }
    }

    /// One of the key's words, spelled as in the key's list.
    pub fn word(&self) -> Result<&'static str> {
        let text = self.scalar("a word")?;
        let (wanted, words) = (folded(&text), self.kind.words());
        words
            .iter()
            .copied()
            .find(|word| *word == wanted)
            .ok_or_else(|| {
                self.fault(format!(
                    "{} is not a value of `{}`",
                    quoted(&text),
                    self.key.name
                ))
                .choose(&text, words.iter().copied())
            })
    }

    /// A number within the key's range.
    pub fn thousandths(&self) -> Result<u32> {
        self.number()
    }

    /// A whole number within the key's range.
    pub fn whole<T: TryFrom<u32>>(&self) -> Result<T> {
        T::try_from(self.number()?).map_err(|_| self.must_be("within its range"))
    }

    pub fn count(&self) -> Result<NonZeroU32> {
        self.whole()
    }

    /// In the smallest steps that the key's kind has: ones, or thousandths.
    fn number(&self) -> Result<u32> {
        let (least, most, steps) = match self.kind {
            Kind::Decimal(least, most) => (least, most, 1000.0),
            Kind::Whole(least, most) => (least, most, 1.0),
            _ => (0, u32::MAX, 1.0),
        };
        let text = self.scalar("a number")?;
        let number = trimmed(&text).parse::<f64>().unwrap_or(f64::NAN);
        let scaled = number * steps;
        let exact = (scaled - scaled.round()).abs() < 1e-6 && (number == 0.0 || scaled >= 0.5);
        if exact && (f64::from(least)..=f64::from(most)).contains(&number) {
            return Ok(scaled.round() as u32);
        }
        let fault = self.must_be(&match self.kind {
            Kind::Decimal(..) => {
                format!("a number from {least} to {most} with up to three decimals")
            }
            _ => format!("a whole number from {least} to {most}"),
        });
        Err(if text.contains(',') {
            fault.help("write a point before decimals, and nothing between thousands")
        } else if number == 0.0 && self.key.name.starts_with("max_") {
            fault.help("leave it out to set no limit of your own")
        } else {
            fault
        })
    }

    /// A duration, which may be zero, or `"off"`.
    pub fn timeout_or_zero(&self) -> Result<Timeout> {
        if folded(&self.scalar("a duration")?) == "off" {
            return Ok(None);
        }
        self.duration_or_zero().map(Some)
    }

    /// A duration above zero, or `"off"`.
    pub fn timeout(&self) -> Result<Timeout> {
        match self.timeout_or_zero()? {
            Some(Duration::ZERO) => Err(self
                .must_be("above zero")
                .help("write \"off\" to disable it")),
            timeout => Ok(timeout),
        }
    }

    /// A duration above zero.
    pub fn duration(&self) -> Result<Duration> {
        match self.duration_or_zero()? {
            Duration::ZERO => Err(self.must_be("above zero")),
            duration => Ok(duration),
        }
    }

    fn duration_or_zero(&self) -> Result<Duration> {
        let wanted = match self.kind {
            Kind::Timeout => "a duration such as \"250ms\" or \"1m 30s\", or \"off\"",
            _ => "a duration such as \"250ms\" or \"1m 30s\"",
        };
        let text = self.scalar(wanted)?;
        let text = trimmed(&text);
        if let Ok(number) = text.parse::<f64>()
            && (0.0..1e12).contains(&number)
        {
            let fault = self.fault(format!("`{}` needs a unit", self.key.name));
            return Err(fault.help(format!(
                "write \"{number}s\" for seconds or \"{number}ms\" for milliseconds"
            )));
        }
        if text
            .split(|c: char| !c.is_alphabetic())
            .any(|unit| unit == "M")
        {
            let fault = self.fault("the unit `M` could be minutes or months");
            return Err(fault.help("write `m` for minutes"));
        }
        // humantime panics when a sum just overflows, which these two bounds rule out.
        if text.len() > 64 {
            return Err(self.must_be(wanted));
        }
        if text
            .split(|c: char| !c.is_ascii_digit() && !c.is_whitespace())
            .any(|digits| digits.trim().len() > 10)
        {
            return Err(self.must_be("at most 365 days, in numbers of up to ten digits"));
        }
        match humantime::parse_duration(&text.to_lowercase()) {
            Ok(duration) if duration > LONGEST_DURATION => Err(self.must_be("at most 365 days")),
            Ok(duration) if duration.as_millis() == 0 && !duration.is_zero() => {
                Err(self.must_be("at least 1ms"))
            }
            Ok(duration) => Ok(duration),
            Err(_) => Err(self.must_be(wanted)),
        }
    }

    /// The items of a list. A lone value is a list of one, and an absent one is empty.
    pub fn items(&self) -> Vec<Self> {
        let kind = match self.kind {
            Kind::List(item) => *item,
            kind => kind,
        };
        match self.written {
            None => Vec::new(),
            Some(DeValue::Array(items)) => items
                .iter()
                .map(|item| Self::written(self.key, kind, item))
                .collect(),
            Some(_) => vec![Self {
                kind,
                ..self.clone()
            }],
        }
    }

    pub fn table(&self) -> Result<Table<'a>> {
        let keys = self.kind.keys();
        match self.written {
            Some(DeValue::Table(entries)) => Table::new(entries, keys, self.span.clone()),
            _ => {
                let example = keys.first().map_or("key", |key| key.name);
                Err(self
                    .must_be("a table")
                    .help(format!("such as {{ {example} = ... }}")))
            }
        }
    }

    /// Tables under names of the operator's choice, sorted by name.
    pub fn named_tables(&self) -> Result<Vec<(String, Table<'a>)>> {
        let section = self.key.name;
        let help = || format!("start each {section} with a line such as [{section}.web]");
        let entries = match self.written {
            None => return Ok(Vec::new()),
            Some(DeValue::Table(entries)) => entries,
            Some(_) => return Err(self.must_be("tables with names").help(help())),
        };
        let mut tables = Vec::with_capacity(entries.len());
        for (key, value) in entries {
            let span = Some(key.span());
            let Some(entries) = value.get_ref().as_table() else {
                return Err(Fault::new(span, format!("this {section} has no name")).help(help()));
            };
            check_encoding(key.get_ref(), span.clone())?;
            let name = name(trimmed(key.get_ref()), span.clone())?;
            tables.push((name, Table::new(entries, self.kind.keys(), span)?));
        }
        tables.sort_by(|(a, _), (b, _)| a.cmp(b));
        if let Some([_, (name, table)]) = tables.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            let fault = table.fault(format!("duplicate {section} {}", quoted(name)));
            return Err(fault.help("spaces round a name do not count"));
        }
        Ok(tables)
    }
}

/// Text that was pasted from a web page often brings spaces without width with it.
pub(super) fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')
}

fn trimmed(text: &str) -> &str {
    text.trim_matches(is_space)
}

fn check_encoding(text: &str, span: Option<Range<usize>>) -> Result<()> {
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(Fault::new(span, "this text is not valid UTF-8").help("save the file as UTF-8"));
    }
    Ok(())
}

fn one_line(text: &str, span: Option<Range<usize>>) -> Result<String> {
    match text.chars().find(|c| c.is_control()) {
        None => Ok(text.into()),
        Some(c) => {
            let problem = format!("{} holds the control character `{c}`", quoted(text));
            Err(Fault::new(span, problem).help("remove that character"))
        }
    }
}

fn name(text: &str, span: Option<Range<usize>>) -> Result<String> {
    if text.is_empty() || text.len() > LONGEST_NAME {
        return Err(Fault::new(
            span,
            format!("a name must be 1 to {LONGEST_NAME} bytes long"),
        ));
    }
    one_line(text, span)
}
