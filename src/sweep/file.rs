//! Reading a sweep file. Its paths are taken from the working folder, which must be its own.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use frugal_emu::settings::{Domain, Value, show_bytes};
use toml::de::DeTable;

use super::node::{Fields, Node};
use crate::design::{BASE_SETTINGS, add_all, all_settings};
use crate::experiment::Counting;
use crate::mechanisms::MECHANISMS;
use crate::text_file::TextFile;
use crate::{Design, Error, Experiment, Program, pricing};

pub(super) const MOST_POINTS: usize = 10_000;
pub(crate) const BASELINE: &str = "baseline";

/// What a case may give, in the place of what the top of the file does.
const GRID_KEYS: [&str; 6] = ["programs", "designs", "machine", "prices", "plan", "set"];
/// What a program may give, in the same way.
const GUEST_KEYS: [&str; 5] = ["sysroot", "env", "roi", "max_instructions", "inputs"];
const PROGRAM_KEYS: [&str; 5] = ["path", "args", "stdin", "workload", "status"];
const TOP_KEYS: [&str; 3] = ["format", "program", "case"];

/// A program with all that it is given.
pub(super) struct Guest {
    pub name: String,
    pub experiment: Experiment,
    pub stdin: Option<PathBuf>,
    /// Further files and folders that it reads.
    pub inputs: Vec<PathBuf>,
    /// The exit status that means success.
    pub status: u8,
}

/// What a value of a [`Factor`] does.
#[derive(Clone)]
pub(super) enum Effect {
    Machine(Design),
    Prices,
    Plan,
    Setting,
}

/// The machine, the prices, the plan or a setting, with the values that it takes.
#[derive(Clone)]
pub(super) struct Factor {
    pub key: String,
    /// It was given as a list.
    pub is_axis: bool,
    pub values: Vec<(String, Effect)>,
}

/// One whole grid: every program on every design, under every choice of the factors' values.
#[derive(Clone, Default)]
pub(super) struct Case {
    pub name: Option<String>,
    pub guests: Vec<Arc<Guest>>,
    /// As `compare --with` takes them.
    pub designs: Vec<String>,
    pub factors: Vec<Factor>,
}

impl Case {
    /// Its points, short of the rivals that designs bring.
    fn least_points(&self) -> usize {
        let sizes = self.factors.iter().map(|factor| factor.values.len());
        sizes.chain([self.guests.len(), 1 + self.designs.len()]).fold(1, usize::saturating_mul)
    }
}

pub(super) fn too_many_points(file: &TextFile) -> Error {
    let why = format!("the grid has more than {MOST_POINTS} points; divide it between files");
    Error::in_file(&file.path, why)
}

pub(super) fn read(file: &TextFile) -> Result<Vec<Case>, Error> {
    let table = DeTable::parse(&file.text).map_err(|error| file.toml_error(&error))?;
    let top = Fields::of(file, table.get_ref());
    match top.get("format") {
        Some(format) if format.whole_number()? == 1 => {}
        Some(format) => return Err(format.error("this version reads sweep files of format 1")),
        None => return Err(Error::in_file(&file.path, "a sweep file begins with `format = 1`")),
    }
    let top = top.only(&[&TOP_KEYS[..], &GRID_KEYS, &GUEST_KEYS].concat(), misplaced)?;
    let tables = top.get("program").map(program_tables).transpose()?.unwrap_or_default();
    let defined = tables.iter().map(|node| guest(&node.key, Some(node), &top));
    let defined: Vec<_> = defined.collect::<Result<_, _>>()?;
    let by_name = defined.iter().map(|it| (it.name.clone(), it.clone())).collect();
    let reader = Reader { top: &top, defined: by_name };
    let shared = reader.overlay(Case { guests: defined, ..Case::default() }, &top)?;

    let (mut cases, mut points) = (Vec::<Case>::new(), 0usize);
    let nodes = top.get("case").map(filled).transpose()?;
    for node in nodes.map_or(vec![None], |nodes| nodes.into_iter().map(Some).collect()) {
        let case = node.as_ref().map_or(Ok(shared.clone()), |it| reader.case(&shared, it))?;
        let refusal =
            |why: &str| node.as_ref().map_or(file.error_at(None, why), |it| it.error(why));
        if case.guests.is_empty() {
            return Err(refusal("there is no program to run; add `programs = [\"fir\"]`"));
        } else if cases.iter().any(|other| other.name == case.name) {
            return Err(refusal("an earlier case has the same name"));
        }
        points = points.saturating_add(case.least_points());
        if points > MOST_POINTS {
            return Err(too_many_points(file));
        }
        cases.push(case);
    }
    Ok(cases)
}

/// Where a key belongs that is known, but not where it was found.
fn misplaced(key: &str) -> Option<&'static str> {
    let is_setting = |known: &str| known.split('.').next() == key.split('.').next();
    match key {
        "with" | "mechanisms" | "policy" | "policies" => {
            Some("mechanisms and policies go in `designs`")
        }
        _ if GRID_KEYS.contains(&key) || GUEST_KEYS.contains(&key) => {
            Some("move it above the first [table]")
        }
        _ if PROGRAM_KEYS.contains(&key) => Some("it belongs under [program.NAME]"),
        _ if all_settings().values().any(|(known, _)| is_setting(known)) => {
            Some("settings go under [set]")
        }
        _ => None,
    }
}

fn program_tables<'a>(node: &Node<'a>) -> Result<Vec<Node<'a>>, Error> {
    let tables = node.fields().ok().filter(|it| it.0.iter().all(|node| node.value.is_table()));
    let wanted = "tables, as in [program.NAME]; a list of names is `programs`";
    tables.map(|fields| fields.0).ok_or_else(|| node.expected(wanted))
}

/// The items of a list that must have some.
fn filled<'a>(node: &Node<'a>) -> Result<Vec<Node<'a>>, Error> {
    let items = Some(node.items()).filter(|items| !items.is_empty());
    items.ok_or_else(|| node.expected("at least one value"))
}

/// Reads each item as a name and a thing, and refuses a name that comes twice.
fn distinct<T>(
    node: &Node,
    read: impl Fn(&Node) -> Result<(String, T), Error>,
) -> Result<Vec<(String, T)>, Error> {
    let (items, mut seen) = (filled(node)?, BTreeSet::new());
    if items.len() > MOST_POINTS {
        return Err(node.expected(&format!("at most {MOST_POINTS} values, the limit on points")));
    }
    let checked = |item: &Node| match read(item)? {
        (name, thing) if seen.insert(name.clone()) => Ok((name, thing)),
        (name, _) => Err(item.error(format!("`{}` has `{name}` twice", item.key))),
    };
    items.iter().map(checked).collect()
}

struct Reader<'a> {
    top: &'a Fields<'a>,
    defined: BTreeMap<String, Arc<Guest>>,
}

impl Reader<'_> {
    fn case(&self, shared: &Case, node: &Node) -> Result<Case, Error> {
        let fields = node.fields()?.only(&[&["name"], &GRID_KEYS[..]].concat(), misplaced)?;
        let name = fields.get("name").ok_or_else(|| node.error("each [[case]] needs a `name`"))?;
        self.overlay(Case { name: Some(name.word()?), ..shared.clone() }, &fields)
    }

    fn overlay(&self, mut case: Case, fields: &Fields) -> Result<Case, Error> {
        let mut factors = Vec::new();
        for node in &fields.0 {
            match node.key.as_str() {
                "programs" => {
                    let named = distinct(node, |item| Ok((item.name()?, ())))?;
                    let find = |(name, ()): &(String, ())| {
                        let defined = self.defined.get(name).cloned();
                        defined.map_or_else(|| guest(name, None, self.top), Ok)
                    };
                    case.guests = named.iter().map(find).collect::<Result<_, _>>()?;
                }
                "designs" if node.items().is_empty() => case.designs.clear(),
                "designs" => {
                    let names = distinct(node, design)?.into_iter().map(|(name, ())| name);
                    case.designs = names.filter(|name| name != BASELINE).collect();
                }
                "machine" | "prices" | "plan" => factors.push(factor(node, named_file)?),
                "set" => {
                    for leaf in node.leaves()? {
                        if factors.iter().any(|known: &Factor| known.key == leaf.key) {
                            return Err(leaf.error(format!("`{}` is given twice", leaf.key)));
                        }
                        factors.push(factor(&leaf, setting)?);
                    }
                }
                _ => {}
            }
        }
        for factor in factors {
            match case.factors.iter_mut().find(|known| known.key == factor.key) {
                Some(known) => *known = factor,
                None => case.factors.push(factor),
            }
        }
        Ok(case)
    }
}

fn factor(
    node: &Node,
    read: fn(&Node) -> Result<(String, Effect), Error>,
) -> Result<Factor, Error> {
    let values = distinct(node, read)?;
    Ok(Factor { key: node.key.clone(), is_axis: node.value.is_array(), values })
}

fn design(node: &Node) -> Result<(String, ()), Error> {
    let name = node.name()?.split('+').map(str::trim).collect::<Vec<_>>().join("+");
    if name != BASELINE {
        add_all(Design::default(), &[&name], None, &[]).map_err(|error| node.error(error))?;
    }
    Ok((name, ()))
}

fn named_file(node: &Node) -> Result<(String, Effect), Error> {
    let name = node.name()?;
    let effect = match node.key.as_str() {
        "machine" => Design::machine(&name).map(Effect::Machine),
        "prices" => pricing::load(Some(Path::new(&name))).map(|_| Effect::Prices),
        _ => Ok(Effect::Plan),
    };
    Ok((name, effect.map_err(|error| node.error(error))?))
}

/// A value gets one spelling, so that `16384` and `16 KiB` are the same point.
fn setting(node: &Node) -> Result<(String, Effect), Error> {
    let (key, mut settings) = (node.key.as_str(), all_settings());
    let tables = BASE_SETTINGS.iter().chain(MECHANISMS.iter().flat_map(|it| it.settings()));
    let domain = tables.copied().flatten().find(|it| it.key == key).map(|it| it.domain);
    if domain.is_none() && [&GRID_KEYS[..], &GUEST_KEYS].concat().contains(&key) {
        return Err(node.error(format!("`{key}` is not a setting; move it above [set]")));
    }
    settings.set(key, &node.word()?).map_err(|error| node.error(error))?;
    let spell = |(_, value): (_, &Value)| match (domain, value) {
        (Some(Domain::Bytes(..)), &Value::Number(bytes)) => show_bytes(bytes),
        _ => value.to_string(),
    };
    let spelled = settings.values().filter(|(known, _)| *known == key).map(spell).collect();
    Ok((spelled, Effect::Setting))
}

/// The program of a `[program.NAME]` table, or with none, the one that `name` stands for.
fn guest(name: &str, table: Option<&Node>, top: &Fields) -> Result<Arc<Guest>, Error> {
    let known = [PROGRAM_KEYS, GUEST_KEYS].concat();
    let own = table.map_or(Ok(Fields(Vec::new())), |it| it.fields()?.only(&known, misplaced))?;
    let get = |key| own.get(key).or(top.get(key));
    let path = |key| get(key).map(|node| node.name().map(PathBuf::from)).transpose();
    let words = |key| get(key).map_or(Ok(Vec::new()), Node::words);

    let programs = match (get("workload"), get("path").or(get("args"))) {
        (Some(_), Some(node)) => {
            return Err(node.error(format!("`{}` belongs in the workload's own file", node.key)));
        }
        (Some(node), None) => {
            Program::workload(Path::new(&node.name()?)).map_err(|error| node.error(error))?
        }
        (None, _) => vec![Program::new(path("path")?.unwrap_or(name.into())).args(words("args")?)],
    };
    let environment = words("env")?;
    let is_assignment = |entry: &String| entry.find('=').is_some_and(|at| at > 0);
    if let Some(node) = get("env").filter(|_| !environment.iter().all(is_assignment)) {
        return Err(node.expected("a list of \"KEY=VALUE\""));
    }
    let mut experiment =
        Experiment::of(programs.into_iter().map(|program| program.env(&environment)).collect());
    experiment.access.sysroot = path("sysroot")?;
    experiment.max_instructions = get("max_instructions").map(Node::whole_number).transpose()?;
    experiment.counting = match get("roi") {
        None => Counting::Marks,
        Some(node) if node.value.as_bool() == Some(false) => Counting::Everything,
        Some(node) => Counting::Function(
            node.name().map_err(|_| node.expected("a function's name in quotes, or false"))?,
        ),
    };
    let status = |node: &Node| {
        u8::try_from(node.whole_number()?).map_err(|_| node.expected("a number from 0 to 255"))
    };
    Ok(Arc::new(Guest {
        name: name.to_owned(),
        experiment,
        stdin: path("stdin")?,
        inputs: words("inputs")?.into_iter().map(PathBuf::from).collect(),
        status: get("status").map_or(Ok(0), status)?,
    }))
}
