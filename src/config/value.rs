//! One setting, read as forgivingly as it can be without guessing.

use std::borrow::Cow;
use std::cell::Cell;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use toml::Spanned;
use toml::de::DeValue;

use super::diagnostic::{Fault, Result, quoted};
use super::key::{Key, Kind};
use super::mistakes::Mistakes;
use super::peers;
use super::suggest::{folded, suggest};

/// A duration, or `None` for `"off"`.
pub type Timeout = Option<Duration>;

/// Short enough that no timer or `Instant` can overflow.
const LONGEST_DURATION: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const LONGEST_NAME: usize = 255;

/// What a value may need to know about the file that it is in.
pub(super) struct Context<'a> {
    /// The keys of the top level, and through them all others.
    pub keys: &'a [Key],
    /// Relative paths start here.
    pub folder: &'a Path,
    pub mistakes: &'a Mistakes,
    /// The names of all pools, sorted. `None` if a mistake hides them.
    pub pools: Option<Vec<String>>,
    /// How many more routes the file may have.
    pub routes_left: Cell<usize>,
}

#[derive(Clone)]
pub(super) struct Value<'a> {
    pub context: &'a Context<'a>,
    key: &'a Key,
    /// The key's kind, or that of its items.
    pub kind: &'a Kind,
    /// `None` if the file leaves the key out.
    pub written: Option<&'a DeValue<'a>>,
    /// Where it is written, or else the table from which it is missing.
    pub span: Option<Range<usize>>,
}

impl<'a> Value<'a> {
    /// A key that is missing from the table at `span`.
    pub fn unwritten(context: &'a Context<'a>, key: &'a Key, span: Option<Range<usize>>) -> Self {
        Self {
            context,
            key,
            kind: &key.kind,
            written: None,
            span,
        }
    }

    /// The same key, holding `value`.
    pub fn holding(&self, kind: &'a Kind, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self {
            kind,
            written: Some(value.get_ref()),
            span: Some(value.span()),
            ..*self
        }
    }

    /// The same key, as if the file did not have it.
    pub fn left_out(&self) -> Self {
        Self::unwritten(self.context, self.key, self.span.clone())
    }

    pub fn key_name(&self) -> &'static str {
        self.key.name
    }

    /// Reads the value, unless it is left out and has no default.
    pub fn optional<T>(&self, read: impl FnOnce(&Self) -> Result<T>) -> Result<Option<T>> {
        let is_set = self.is_written() || self.key.default.is_some();
        is_set.then(|| read(self)).transpose()
    }

    /// Reads each of its [items](Self::items).
    pub fn list<T>(&self, read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        self.context.mistakes.collect(self.items().iter().map(read))
    }

    pub fn is_written(&self) -> bool {
        self.written.is_some()
    }

    pub fn fault(&self, problem: impl Into<String>) -> Fault {
        Fault::new(self.span.clone(), problem)
    }

    pub fn missing(&self) -> Fault {
        let fault = self.fault(format!("`{}` is missing", self.key.name));
        fault.help(&self.key.description)
    }

    /// Says what the setting must be, and what it is instead.
    pub fn must_be(&self, wanted: &str) -> Fault {
        let found = match self.written {
            _ if self.key.secret => {
                return self.fault(format!("`{}` must be {wanted}", self.key.name));
            }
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
        match self.written {
            None => self
                .key
                .default
                .map(Cow::from)
                .ok_or_else(|| self.missing()),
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
                .help(&self.key.description)),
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
        let words = match self.kind {
            Kind::Words(words) => words.as_slice(),
            _ => &[],
        };
        self.one_of(words, |word| word)
    }

    /// The choice that the value names. If it only hints at one, that is refused but returned.
    pub fn one_of<T: Copy>(&self, choices: &[T], name: fn(T) -> &'static str) -> Result<T> {
        let text = self.scalar("a word")?;
        let (wanted, choices) = (folded(&text), choices.iter().copied());
        let find = |word: &str| choices.clone().find(|choice| name(*choice) == word);
        if let Some(choice) = find(&wanted) {
            return Ok(choice);
        }
        let fault = self.fault(format!(
            "{} is not a value of `{}`",
            quoted(&text),
            self.key.name
        ));
        let words = choices.clone().map(name);
        let (fault, meant) = match peers::value(self.key.name, &text) {
            Some(word) => (fault.help(format!("ringlb calls it `{word}`")), Some(word)),
            None if self.key.default.is_none() && matches!(self.flag(), Ok(false)) => {
                (fault.help("leave it out to switch it off"), None)
            }
            None => (fault.choose(&text, words.clone()), suggest(&text, words)),
        };
        self.context.mistakes.add(fault);
        meant.and_then(find).ok_or_else(Fault::reported)
    }

    /// A number within the key's range, times 1000.
    pub fn thousandths(&self) -> Result<u32> {
        self.number()
    }

    /// A whole number within the key's range.
    pub fn whole<T: TryFrom<u32>>(&self) -> Result<T> {
        T::try_from(self.number()?).map_err(|_| self.must_be("within its range"))
    }

    /// In the smallest steps that the key's kind has: ones, or thousandths.
    fn number(&self) -> Result<u32> {
        let (least, most, steps) = match *self.kind {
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
        } else if folded(&text) == "auto" {
            fault.help("leave it out to let ringlb choose")
        } else {
            fault
        })
    }

    /// Whether this is a timeout that is switched off.
    pub fn is_off(&self) -> bool {
        matches!(self.kind, Kind::Timeout)
            && (self.scalar("a duration")).is_ok_and(|text| folded(&text) == "off")
    }

    /// A duration, which may be zero, or `"off"`.
    pub fn timeout_or_zero(&self) -> Result<Timeout> {
        (!self.is_off())
            .then(|| self.duration_or_zero())
            .transpose()
    }

    /// For a duration that is a bare number: the spellings that `read`, the key's reader, accepts.
    pub fn advise_unit<T>(&self, read: fn(&Value) -> Result<T>) -> Option<Fault> {
        let is_duration = matches!(self.kind, Kind::Duration | Kind::Timeout);
        let text = self.scalar("a duration").ok().filter(|_| is_duration)?;
        let number = trimmed(&text).parse::<f64>().ok();
        let number = number.filter(|number| (0.0..1e12).contains(number))?.abs();
        let try_as = |text: &str| {
            let written = DeValue::String(text.to_owned().into());
            let value = Value {
                written: Some(&written),
                ..self.clone()
            };
            read(&value).map(drop)
        };
        let seconds = format!("{number}s");
        let spellings = match number {
            0.0 => [
                (seconds.clone(), "for no time"),
                ("off".into(), "to disable it"),
            ],
            _ => [
                (seconds.clone(), "for seconds"),
                (format!("{number}ms"), "for milliseconds"),
            ],
        };
        let accepted = spellings.iter().filter(|(text, _)| try_as(text).is_ok());
        let advice = accepted.map(|(text, meaning)| format!("\"{text}\" {meaning}"));
        let advice = advice.collect::<Vec<_>>().join(" or ");
        match try_as(&seconds) {
            Err(fault) if advice.is_empty() => Some(fault.help("leave it out for the default")),
            Err(_) if number == 0.0 => {
                Some(self.must_be("above zero").help(format!("write {advice}")))
            }
            _ => Some(
                self.fault(format!("`{}` needs a unit", self.key.name))
                    .help(format!("write {advice}")),
            ),
        }
    }

    /// A duration above zero.
    pub fn duration(&self) -> Result<Duration> {
        match (self.duration_or_zero()?, self.kind) {
            (Duration::ZERO, Kind::Timeout) => Err(self
                .must_be("above zero")
                .help("write \"off\" to disable it")),
            (Duration::ZERO, _) => Err(self
                .must_be("above zero")
                .help("leave it out for the default")),
            (duration, _) => Ok(duration),
        }
    }

    fn duration_or_zero(&self) -> Result<Duration> {
        let wanted = match self.kind {
            Kind::Timeout => "a duration such as \"250ms\" or \"1m 30s\", or \"off\"",
            _ => "a duration such as \"250ms\" or \"1m 30s\"",
        };
        let text = self.scalar(match self.kind {
            Kind::Timeout => "a duration",
            _ => wanted,
        })?;
        let text = trimmed(&text);
        if text.parse::<f64>().is_ok() {
            return Err(self.must_be(wanted));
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
        let kind = self.kind.item();
        match self.written {
            None => Vec::new(),
            Some(DeValue::Array(items)) => {
                items.iter().map(|item| self.holding(kind, item)).collect()
            }
            Some(_) => vec![Self {
                kind,
                ..self.clone()
            }],
        }
    }
}

/// A key of the operator's choice, such as the name of a pool.
pub(super) fn entry_name(key: &Spanned<Cow<str>>) -> Result<String> {
    check_encoding(key.get_ref(), Some(key.span()))?;
    name(trimmed(key.get_ref()), Some(key.span()))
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
