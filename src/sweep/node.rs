//! TOML values that know their key and their line, so that each can refuse itself.

use std::fmt::Display;
use std::ops::Range;

use frugal_emu::settings::suggest;
use toml::de::{DeTable, DeValue};

use crate::Error;
use crate::text_file::TextFile;

#[derive(Clone)]
pub(super) struct Node<'a> {
    file: &'a TextFile,
    pub key: String,
    span: Range<usize>,
    pub value: &'a DeValue<'a>,
}

/// A table's entries, in the order in which they were written.
pub(super) struct Fields<'a>(pub Vec<Node<'a>>);

impl<'a> Fields<'a> {
    pub fn of(file: &'a TextFile, table: &'a DeTable<'a>) -> Self {
        let mut nodes: Vec<_> = table
            .iter()
            .map(|(key, value)| Node {
                file,
                key: key.get_ref().to_string(),
                span: value.span(),
                value: value.get_ref(),
            })
            .collect();
        nodes.sort_by_key(Node::position);
        Self(nodes)
    }

    /// Refuses any key that is not `known`. `advice` may know better than the nearest of those.
    pub fn only(
        self,
        known: &[&str],
        advice: impl Fn(&str) -> Option<&'static str>,
    ) -> Result<Self, Error> {
        let Some(stray) = self.0.iter().find(|node| !known.contains(&node.key.as_str())) else {
            return Ok(self);
        };
        let hint = match (advice(&stray.key), suggest(&stray.key, known.iter().copied())) {
            (Some(advice), _) => format!("; {advice}"),
            (None, nearest) if nearest.is_empty() => format!("; expected {}", known.join(", ")),
            (None, nearest) => nearest,
        };
        Err(stray.error(format!("unknown key `{}`{hint}", stray.key)))
    }

    pub fn get(&self, key: &str) -> Option<&Node<'a>> {
        self.0.iter().find(|node| node.key == key)
    }
}

impl<'a> Node<'a> {
    pub fn position(&self) -> usize {
        self.span.start
    }

    pub fn error(&self, message: impl Display) -> Error {
        self.file.error_at(Some(self.span.clone()), message)
    }

    pub fn expected(&self, what: &str) -> Error {
        self.error(format!("`{}` takes {what}", self.key))
    }

    pub fn fields(&self) -> Result<Fields<'a>, Error> {
        let table = self.value.as_table().ok_or_else(|| self.expected("a table"))?;
        Ok(Fields::of(self.file, table))
    }

    /// The values of a table and of those inside it, under dotted keys.
    pub fn leaves(&self) -> Result<Vec<Self>, Error> {
        let mut leaves = Vec::new();
        for node in self.fields()?.0 {
            match node.value.is_table() {
                true => leaves.extend(
                    (node.leaves()?.into_iter())
                        .map(|leaf| Self { key: format!("{}.{}", node.key, leaf.key), ..leaf }),
                ),
                false => leaves.push(node),
            }
        }
        leaves.sort_by_key(Self::position);
        Ok(leaves)
    }

    /// A list's items. Anything else is a list of one.
    pub fn items(&self) -> Vec<Self> {
        let Some(items) = self.value.as_array() else {
            return vec![self.clone()];
        };
        let item = |item: &'a toml::Spanned<_>| Self {
            span: item.span(),
            value: item.get_ref(),
            ..self.clone()
        };
        items.iter().map(item).collect()
    }

    /// A string, or a number or a flag as it was written.
    pub fn word(&self) -> Result<String, Error> {
        match self.value {
            DeValue::String(text) if text.contains('\0') => Err(self.expected("text with no NUL")),
            DeValue::String(text) => Ok(text.to_string()),
            DeValue::Array(_) | DeValue::Table(_) => {
                Err(self.expected("a string or a number here"))
            }
            _ => Ok(self.file.text[self.span.clone()].to_owned()),
        }
    }

    /// A string that is not empty.
    pub fn name(&self) -> Result<String, Error> {
        match self.value.as_str().is_some_and(|text| !text.trim().is_empty()) {
            true => self.word(),
            false => Err(self.expected("a name in quotes")),
        }
    }

    /// The words of what must be a list, since one string with spaces would be a single word.
    pub fn words(&self) -> Result<Vec<String>, Error> {
        match self.value.is_array() {
            true => self.items().iter().map(Self::word).collect(),
            false => Err(self.expected("a list, such as [\"a\", \"b\"]")),
        }
    }

    /// Takes `2000000`, `2_000_000` and `2e6`.
    pub fn whole_number(&self) -> Result<u64, Error> {
        /// Up to here a float is exact.
        const LARGEST_FLOAT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
        let is_whole = |it: &f64| it.fract() == 0.0 && (0.0..=LARGEST_FLOAT).contains(it);
        let number = match self.value {
            DeValue::Integer(digits) => u64::from_str_radix(digits.as_str(), digits.radix()).ok(),
            DeValue::Float(text) => text.as_str().parse().ok().filter(is_whole).map(|it| it as u64),
            _ => None,
        };
        number.ok_or_else(|| self.expected("a whole number, with no quotes"))
    }
}
