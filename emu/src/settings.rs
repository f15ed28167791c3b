//! Named settings. Each component declares its own; this module parses and checks their values.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The values that a setting may take.
#[derive(Clone, Copy, Debug)]
pub enum Domain {
    /// A whole number between these bounds, inclusive.
    Count(u64, u64),
    /// A number of bytes between these bounds, inclusive, such as `16K`.
    Bytes(u64, u64),
    /// `true` or `false`.
    Flag,
    /// One of these words.
    Choice(&'static [&'static str]),
}

/// The declaration of one setting.
#[derive(Clone, Copy, Debug)]
pub struct Setting {
    /// Its name, such as `l1d.size`.
    pub key: &'static str,
    /// Its default, as a user would write it.
    pub default: &'static str,
    /// What it may be.
    pub domain: Domain,
    /// What it means, in a line.
    pub about: &'static str,
}

/// Declares a table of settings, one `"key" = "default", domain, "meaning";` each.
#[macro_export]
macro_rules! settings {
    ($($key:literal = $default:literal, $domain:expr, $about:literal;)*) => {{
        #[allow(unused_imports)]
        use $crate::settings::Domain::*;
        &[$($crate::settings::Setting {
            key: $key,
            default: $default,
            domain: $domain,
            about: $about,
        }),*]
    }};
}

/// A setting's value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Value {
    /// A count or a size.
    Number(u64),
    /// A flag.
    Flag(bool),
    /// A choice.
    Word(String),
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Flag(flag) => flag.fmt(f),
            Self::Word(word) => word.fmt(f),
        }
    }
}

/// Why settings were refused.
#[derive(Debug, thiserror::Error)]
pub enum SettingError {
    /// No component declares the key.
    #[error("unknown setting `{key}`{hint}")]
    Unknown {
        /// The key as given.
        key: String,
        /// A suggestion from [`suggest`].
        hint: String,
    },
    /// The value is outside the setting's domain.
    #[error("`{key}` cannot be `{text}`: expected {domain}{}", domain.spelling(text))]
    Value {
        /// The setting.
        key: &'static str,
        /// The value as given.
        text: String,
        /// What was expected.
        domain: Domain,
    },
    /// Values that are each allowed describe no possible hardware together.
    #[error("impossible geometry: {0}")]
    Geometry(String),
    /// They describe a network that could stop for good.
    #[error("this mesh could deadlock: {0}")]
    Deadlock(String),
    /// They ask of a mesh what only a bus has.
    #[error("not on the mesh: {0}")]
    Mesh(String),
}

impl Domain {
    /// What to add to the range, if the fault of `text` is not its value.
    fn spelling(self, text: &str) -> &'static str {
        match self {
            Self::Bytes(..) if parse_bytes(text).is_none() => ", as a whole number with K, M or G",
            _ => "",
        }
    }

    fn parse(self, text: &str) -> Option<Value> {
        let within = |low, high, n: u64| (low..=high).contains(&n).then_some(Value::Number(n));
        match self {
            Self::Count(low, high) => within(low, high, parse_count(text)?),
            Self::Bytes(low, high) => within(low, high, parse_bytes(text)?),
            Self::Flag => text.to_lowercase().parse().ok().map(Value::Flag),
            Self::Choice(words) => {
                let word = words.iter().find(|word| word.eq_ignore_ascii_case(text))?;
                Some(Value::Word(word.to_string()))
            }
        }
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Count(low, high) => write!(f, "{low} to {high}"),
            Self::Bytes(low, high) => write!(f, "{} to {}", show_bytes(low), show_bytes(high)),
            Self::Flag => f.write_str("true or false"),
            Self::Choice(words) => f.write_str(&words.join(" or ")),
        }
    }
}

fn parse_count(text: &str) -> Option<u64> {
    let digits = text.replace('_', "");
    match digits.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => digits.parse().ok(),
    }
}

const UNITS: [(&str, u32); 3] = [("G", 30), ("M", 20), ("K", 10)];

/// Reads `16384`, `16K`, `16KB` or `16 KiB`, which are all the same size.
fn parse_bytes(text: &str) -> Option<u64> {
    if let Some(bytes) = parse_count(text) {
        return Some(bytes);
    }
    let (digits, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let unit = unit.to_uppercase();
    let prefix = unit.strip_suffix("IB").or(unit.strip_suffix('B'));
    let shift = match prefix.unwrap_or(&unit) {
        "" if unit == "B" => 0,
        prefix => UNITS.iter().find(|(name, _)| *name == prefix)?.1,
    };
    parse_count(digits.trim())?.checked_mul(1 << shift)
}

/// A size in the largest unit that divides it, such as `16K`.
pub fn show_bytes(bytes: u64) -> String {
    let divides = |shift| bytes != 0 && bytes.trailing_zeros() >= shift;
    match UNITS.iter().find(|(_, shift)| divides(*shift)) {
        Some((unit, shift)) => format!("{}{unit}", bytes >> shift),
        None => bytes.to_string(),
    }
}

/// "; did you mean `x`?" for the known name nearest to `given`, or nothing if none is near.
pub fn suggest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let given = given.to_lowercase();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        strsim::normalized_damerau_levenshtein(&given, &name) + strsim::sorensen_dice(&given, &name)
    };
    known
        .into_iter()
        .map(|name| (likeness(name), name))
        .filter(|(likeness, _)| *likeness >= 0.6)
        .reduce(|best, next| if next.0 > best.0 { next } else { best })
        .map_or(String::new(), |(_, name)| format!("; did you mean `{name}`?"))
}

/// A value for each declared setting.
///
/// The getters panic on a key that was never declared with that type, which no input can cause.
#[derive(Clone, Debug, Default)]
pub struct Settings(BTreeMap<&'static str, (Domain, Value)>);

impl Settings {
    /// Adds `table`, at its defaults.
    pub fn declare(&mut self, table: &[Setting]) {
        for setting in table {
            let value = setting.domain.parse(setting.default);
            let value = value.expect("a default lies in its domain");
            self.0.insert(setting.key, (setting.domain, value));
        }
    }

    /// Changes one setting to `text`, written as on the command line.
    pub fn set(&mut self, key: &str, text: &str) -> Result<(), SettingError> {
        let Some((&key, &(domain, _))) = self.0.get_key_value(key) else {
            let hint = suggest(key, self.0.keys().copied());
            let key = key.to_owned();
            return Err(SettingError::Unknown { key, hint });
        };
        let value = domain.parse(text.trim()).ok_or_else(|| {
            let text = text.to_owned();
            SettingError::Value { key, text, domain }
        })?;
        self.0.insert(key, (domain, value));
        Ok(())
    }

    /// Every key and value, in alphabetical order.
    pub fn values(&self) -> impl Iterator<Item = (&'static str, &Value)> {
        self.0.iter().map(|(key, (_, value))| (*key, value))
    }

    /// A count or a size.
    pub fn number(&self, key: &str) -> u64 {
        match self.0.get(key) {
            Some((_, Value::Number(number))) => *number,
            _ => panic!("`{key}` is not declared as a number"),
        }
    }

    /// A flag.
    pub fn flag(&self, key: &str) -> bool {
        match self.0.get(key) {
            Some((_, Value::Flag(flag))) => *flag,
            _ => panic!("`{key}` is not declared as a flag"),
        }
    }

    /// A choice.
    pub fn word(&self, key: &str) -> &str {
        match self.0.get(key) {
            Some((_, Value::Word(word))) => word,
            _ => panic!("`{key}` is not declared as a choice"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_may_be_spelled_in_the_usual_ways() {
        for text in ["16384", "16_384", "0x4000", "16K", "16k", "16KB", "16 KiB", "16384 B"] {
            assert_eq!(parse_bytes(text), Some(16384), "{text}");
        }
        for text in ["", "K", "16 iB", "1.5K", "-1", "16T", "16KK", "99999999999999G", "1ß"] {
            assert_eq!(parse_bytes(text), None, "{text}");
        }
    }

    #[test]
    fn the_nearest_name_is_suggested_only_when_it_is_near() {
        let known = ["cores", "l1d.size", "l1i.size", "l1d.ways"];
        assert_eq!(suggest("l1d.szie", known), "; did you mean `l1d.size`?");
        assert_eq!(suggest("core", known), "; did you mean `cores`?");
        assert_eq!(suggest("banana", known), "");
    }
}
