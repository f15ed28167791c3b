//! A machine file with every setting in it, to start one's own from.

use std::collections::{BTreeMap, BTreeSet};

use frugal_emu::settings::{Domain, Setting, Value, show_bytes};

use crate::design::{BASE_SETTINGS, all_settings};
use crate::mechanisms::MECHANISMS;
use crate::{Design, Error};

const PREAMBLE: &str = "\
# A machine for frugal: frugal run --machine FILE PROGRAM
#
# A line that begins `#key =` shows a default; take the # away to change it. What is left as a
# comment is free to follow a mechanism's variant, and `frugal compare`, which sets the clock.

format = 1

# The mechanisms that are on; `frugal list mechanisms` shows them. Their tables come last.
";

fn spelled(setting: &Setting, value: &Value) -> String {
    match (setting.domain, value) {
        (Domain::Bytes(..), &Value::Number(bytes)) => format!("\"{}\"", show_bytes(bytes)),
        // TOML's integers are signed.
        (_, &Value::Number(number)) if i64::try_from(number).is_err() => format!("\"{number}\""),
        (_, Value::Word(word)) => format!("\"{word}\""),
        _ => value.to_string(),
    }
}

pub(crate) fn machine_file(design: &Design) -> Result<String, Error> {
    design.settings()?;
    let mut settings = all_settings();
    let variants = design.mechanisms.iter().flat_map(|it| &it.variants).flat_map(|it| it.settings);
    for (key, value) in variants.copied().chain(design.changes()) {
        settings.set(key, value).map_err(Error::new)?;
    }
    let values: BTreeMap<_, _> = settings.values().collect();
    let declared = BASE_SETTINGS.iter().chain(MECHANISMS.iter().flat_map(|it| it.settings()));
    // The keys that are in no table must come first; the tables keep the order of their declarations.
    let (mut tables, mut seen) = (vec![("", String::new())], BTreeSet::new());
    for setting in declared.copied().flatten().filter(|setting| seen.insert(setting.key)) {
        let (table, name) = setting.key.split_once('.').unwrap_or(("", setting.key));
        let index = tables.iter().position(|(known, _)| *known == table).unwrap_or_else(|| {
            tables.push((table, format!("\n\n[{table}]\n")));
            tables.len() - 1
        });
        let mark = if design.changed_keys().any(|key| key == setting.key) { "" } else { "#" };
        let value = spelled(setting, values[setting.key]);
        tables[index].1 +=
            &format!("\n# {} ({})\n{mark}{name} = {value}\n", setting.about, setting.domain);
    }
    let with: Vec<_> = design.mechanisms.iter().map(|choice| format!("\"{choice}\"")).collect();
    let tables: String = tables.into_iter().map(|(_, text)| text).collect();
    Ok(format!("{PREAMBLE}with = [{}]\n{tables}", with.join(", ")))
}
