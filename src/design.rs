//! A machine with its mechanisms.

use std::path::Path;

use frugal_emu::config::Config;
use frugal_emu::isa::Xlen;
use frugal_emu::settings::{Setting, Settings, suggest};
use frugal_kernel::plan::HotSpot;
use toml::de::{DeTable, DeValue};

use crate::Error;
use crate::mechanisms::claims::{Claim, refusal};
use crate::mechanisms::{self, Choice, MECHANISMS, Mechanism, Planner};
use crate::policy::Policy;
use crate::text_file::TextFile;

/// The machine whose mechanisms can also be asked for by its name.
pub(crate) const LOW_POWER: &str = "low-power";

/// The built-in machine files. Each one's first line says what it is.
pub(crate) const MACHINES: &[(&str, &str)] = &[
    ("default", include_str!("../machines/default.toml")),
    (LOW_POWER, include_str!("../machines/low-power.toml")),
    ("xscale", include_str!("../machines/xscale.toml")),
    ("arm920t", include_str!("../machines/arm920t.toml")),
    ("mesh-16", include_str!("../machines/mesh-16.toml")),
    ("mesh-36", include_str!("../machines/mesh-36.toml")),
    ("mesh-64", include_str!("../machines/mesh-64.toml")),
];

/// The settings that only a mesh reads.
pub(crate) const MESH_SETTINGS: [&[Setting]; 2] =
    [frugal_emu::network::SETTINGS, frugal_emu::mesh::SETTINGS];

/// The settings that belong to no mechanism.
pub(crate) const BASE_SETTINGS: [&[Setting]; 5] = [
    frugal_emu::config::SETTINGS,
    frugal_kernel::SETTINGS,
    frugal_emu::energy::heat::SETTINGS,
    MESH_SETTINGS[0],
    MESH_SETTINGS[1],
];

pub(crate) fn is_of_mesh(key: &str) -> bool {
    MESH_SETTINGS.into_iter().flatten().any(|setting| setting.key == key)
}

/// The settings of the bus that a mechanism can change.
const BUS_KEYS: [&str; 4] = ["interconnect", "coherence", "tree.broadcast", "bus.snoop_fetches"];

/// A machine, its settings and its mechanisms. The default is the default machine, with none.
#[derive(Clone, Default)]
pub struct Design {
    /// Later ones win, and all win over what a mechanism's variant sets.
    changes: Vec<(String, String)>,
    pub(crate) mechanisms: Vec<Choice>,
    pub(crate) label: Option<String>,
    pub(crate) policy: Option<Policy>,
}

pub(crate) fn all_settings() -> Settings {
    let mut settings = Settings::default();
    let mechanisms = MECHANISMS.iter().flat_map(|mechanism| mechanism.settings());
    BASE_SETTINGS.iter().chain(mechanisms).for_each(|table| settings.declare(table));
    settings
}

/// A script keeps its folder in its name if one of the `others` has the same file name.
pub(crate) fn script(path: &Path, others: &[&Path]) -> Result<Policy, Error> {
    let mut policy = Policy::script(path)?;
    if others.iter().any(|other| *other != path && other.file_name() == path.file_name()) {
        policy.name = path.display().to_string();
    }
    Ok(policy)
}

/// Adds mechanisms, and then the scripts that are named among them or apart.
pub(crate) fn add_all(
    design: Design,
    with: &[impl AsRef<str>],
    policy: Option<&Path>,
    others: &[&Path],
) -> Result<Design, Error> {
    let words = with.iter().flat_map(|text| text.as_ref().split('+'));
    let (scripts, mechanisms): (Vec<_>, Vec<_>) = words.partition(|word| word.ends_with(".rhai"));
    let design = if mechanisms.is_empty() { design } else { design.with(&mechanisms.join("+"))? };
    let mut scripts = scripts.into_iter().map(Path::new).chain(policy);
    scripts.try_fold(design, |design, path| design.policy(&script(path, others)?))
}

impl Design {
    /// A built-in machine by its name, or else a machine file by its path.
    pub fn machine(name: impl AsRef<Path>) -> Result<Self, Error> {
        let path = name.as_ref();
        let file = match MACHINES.iter().find(|(name, _)| path == Path::new(name)) {
            Some((_, text)) => TextFile { path: path.to_owned(), text: text.to_string() },
            None if path.exists() => TextFile::read(path)?,
            None => {
                let hint = suggest(&path.to_string_lossy(), MACHINES.iter().map(|(name, _)| *name));
                return Err(Error::in_file(path, format!("no such machine or file{hint}")));
            }
        };
        let table = DeTable::parse(&file.text).map_err(|error| file.toml_error(&error))?;
        Self::default().apply(&file, "", table.get_ref())
    }

    fn apply(mut self, file: &TextFile, prefix: &str, table: &DeTable) -> Result<Self, Error> {
        for (name, value) in table {
            let key = format!("{prefix}{}", name.get_ref());
            let applied = match (key.as_str(), value.get_ref()) {
                (_, DeValue::Table(inner)) => Ok(self.apply(file, &format!("{key}."), inner)?),
                ("format", DeValue::Integer(format)) if format.as_str() == "1" => Ok(self),
                ("format", _) => Err(Error::new("this version reads machine files of format 1")),
                ("with", DeValue::String(mechanisms)) => self.with(mechanisms),
                ("with", DeValue::Array(names)) => names.iter().try_fold(self, |design, name| {
                    design.with(
                        name.get_ref()
                            .as_str()
                            .ok_or(Error::new("`with` takes mechanisms' names"))?,
                    )
                }),
                (_, DeValue::String(text)) => self.set(&key, text),
                _ => self.set(&key, &file.text[value.span()]),
            };
            self = applied.map_err(|error| file.error_at(Some(name.span()), error))?;
        }
        Ok(self)
    }

    /// Changes a setting, written as on the command line: `set("l1d.size", "32K")`.
    pub fn set(mut self, key: &str, value: &str) -> Result<Self, Error> {
        all_settings().set(key, value).map_err(Error::new)?;
        self.changes.push((key.to_owned(), value.to_owned()));
        Ok(self)
    }

    /// Adds mechanisms, as `name`, `name:variant` or several joined by `+`. `low-power` stands for
    /// those of that machine.
    pub fn with(mut self, mechanisms: &str) -> Result<Self, Error> {
        let is_named = self.mechanisms.is_empty() && mechanisms.trim() == LOW_POWER;
        for text in mechanisms.split('+') {
            if text.trim() == LOW_POWER {
                self = self.with(&Self::machine(LOW_POWER)?.name())?;
                continue;
            }
            let choice = mechanisms::choose(text.trim())?;
            let name = choice.mechanism.name();
            if self.mechanisms.iter().any(|known| known.mechanism.name() == name) {
                return Err(Error::new(format!(
                    "`{name}` is given twice; `frugal compare` sets variants side by side"
                )));
            }
            self.mechanisms.push(choice);
        }
        self.label = is_named.then(|| LOW_POWER.to_owned());
        Ok(self)
    }

    /// Puts a policy's algorithms in the place of the kernel's. It comes after the mechanisms, and
    /// adds those that it needs: `dynamic-tags` if it chooses masks, and `tag-allocator` if it
    /// picks frames while tags are compressed.
    pub fn policy(mut self, policy: &Policy) -> Result<Self, Error> {
        if let Some(first) = &self.policy {
            return Err(Error::new(format!(
                "a design has one policy; `frugal compare` sets {} beside {}",
                policy.name, first.name
            )));
        }
        let (hooks, label) = (
            policy.hooks()?,
            [self.mechanisms.first().map(|_| self.name()), Some(policy.name.clone())],
        );
        let lacks = |design: &Self, name| design.in_order().all(|known| known.name() != name);
        if hooks.tag_mask.is_some() && lacks(&self, "dynamic-tags") {
            self = self.with("dynamic-tags")?;
        }
        if hooks.pick_frame.is_some() && self.compresses_tags() && lacks(&self, "tag-allocator") {
            self = self.with("tag-allocator")?;
        }
        let label = label.into_iter().flatten().collect::<Vec<_>>().join("+");
        Ok(Self { policy: Some(policy.clone()), label: Some(label), ..self })
    }

    /// The same with the built-in algorithms, if it has a policy and mechanisms for those to serve.
    pub(crate) fn without_policy(&self) -> Option<Self> {
        let has_both = self.policy.is_some() && !self.mechanisms.is_empty();
        has_both.then(|| Self { policy: None, label: None, ..self.clone() })
    }

    pub(crate) fn name(&self) -> String {
        let names: Vec<_> = self.mechanisms.iter().map(Choice::to_string).collect();
        let plain = if names.is_empty() { "baseline".to_owned() } else { names.join("+") };
        self.label.clone().unwrap_or(plain)
    }

    /// The same machine with no mechanism.
    pub(crate) fn baseline(&self) -> Self {
        Self { changes: self.changes.clone(), ..Self::default() }
    }

    /// What a comparison on this machine runs: the baseline, the machine itself if it has
    /// mechanisms, the rivals of the designs `asked` for, and those designs.
    pub(crate) fn line_up(&self, asked: Vec<Self>) -> Result<Vec<Self>, Error> {
        let mut designs = vec![self.baseline()];
        designs.extend(Some(self.clone()).filter(|base| !base.mechanisms.is_empty()));
        for design in &asked {
            let rivals = design.mechanisms.iter().map(|choice| choice.mechanism.rival(design));
            for rival in rivals.chain([Ok(design.without_policy())]) {
                designs.extend(rival?.filter(|rival| {
                    designs.iter().chain(&asked).all(|known| known.name() != rival.name())
                }));
            }
        }
        designs.extend(asked);
        Ok(designs)
    }

    /// Whether its tiles are joined by a mesh.
    pub(crate) fn has_mesh(&self) -> bool {
        let last = self.changes().filter(|&(key, _)| key == "interconnect").last();
        last.is_some_and(|(_, word)| word.eq_ignore_ascii_case("mesh"))
    }

    /// The same with the clock that gives every design one execution, unless it has chosen a clock, or
    /// has a mesh, in which requests meet only on the clock of cycles.
    pub(crate) fn in_step(&self) -> Result<Self, Error> {
        match self.has_mesh() || self.changed_keys().any(|key| key == "clock") {
            true => Ok(self.clone()),
            false => self.clone().set("clock", "instructions"),
        }
    }

    /// The baseline with `changes`, under a `label`, unless they change nothing.
    pub(crate) fn rival(
        &self,
        changes: &[(&str, String)],
        label: String,
    ) -> Result<Option<Self>, Error> {
        let changed = changes
            .iter()
            .try_fold(self.baseline(), |rival, (key, value)| rival.set(key, value))?;
        let differs = changed.settings()?.values().ne(self.baseline().settings()?.values());
        Ok(differs.then_some(Self { label: Some(label), ..changed }))
    }

    /// The baseline with the protocol and the interconnect that its mechanisms have brought.
    pub(crate) fn same_bus(&self) -> Result<Option<Self>, Error> {
        let (own, plain) = (self.settings()?, self.baseline().settings()?);
        let brought = own.values().zip(plain.values()).filter(|(own, plain)| own != plain);
        let changes: Vec<_> = brought
            .filter(|((key, _), _)| BUS_KEYS.contains(key))
            .map(|((key, value), _)| (key, value.to_string()))
            .collect();
        let word = |(key, value): &(&str, String)| match value.as_str() {
            "true" => key.rsplit('.').next().unwrap_or_default().replace('_', "-"),
            word => word.to_owned(),
        };
        self.rival(&changes, changes.iter().map(word).collect::<Vec<_>>().join("-"))
    }

    /// Its mechanisms in the order of the register, so that `a+b` is the same design as `b+a`.
    pub(crate) fn in_order(&self) -> impl Iterator<Item = &'static dyn Mechanism> {
        let is_on = |known: &&dyn Mechanism| {
            self.mechanisms.iter().any(|it| it.mechanism.name() == known.name())
        };
        MECHANISMS.iter().copied().filter(is_on)
    }

    pub(crate) fn planners(&self) -> impl Iterator<Item = &'static dyn Planner> {
        self.in_order().filter_map(|mechanism| mechanism.planner())
    }

    pub(crate) fn compresses_tags(&self) -> bool {
        let mut claims = self.in_order().flat_map(|mechanism| mechanism.claims(&all_settings()));
        claims.any(|claim| matches!(claim, Claim::Tags(_)))
    }

    pub(crate) fn takes_plan(&self) -> bool {
        self.takes_hot_spots() || self.takes_sharing() || self.takes_switch_points()
    }

    pub(crate) fn takes_switch_points(&self) -> bool {
        self.in_order().any(Mechanism::takes_switch_points)
    }

    pub(crate) fn takes_hot_spots(&self) -> bool {
        self.planners().next().is_some()
    }

    pub(crate) fn takes_sharing(&self) -> bool {
        self.settings().is_ok_and(|settings| self.in_order().any(|it| it.takes_sharing(&settings)))
    }

    pub(crate) fn changes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.changes.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    pub(crate) fn changed_keys(&self) -> impl Iterator<Item = &str> {
        self.changes().map(|(key, _)| key)
    }

    /// Whether a setting belongs to the machine or to a mechanism that is on.
    pub(crate) fn uses(&self, key: &str) -> bool {
        if is_of_mesh(key) {
            return self.has_mesh();
        }
        let own = self.mechanisms.iter().flat_map(|choice| choice.mechanism.settings());
        BASE_SETTINGS.iter().chain(own).copied().flatten().any(|setting| setting.key == key)
    }

    pub(crate) fn uses_hot_spot(&self, hot_spot: &HotSpot) -> bool {
        self.planners().any(|planner| planner.uses(hot_spot))
    }

    /// Whether a mechanism puts another value in place of a setting's.
    pub(crate) fn overrides(&self, key: &str) -> bool {
        let value = |design: &Self| {
            Some(design.settings().ok()?.values().find(|(known, _)| *known == key)?.1.clone())
        };
        value(self).zip(value(&self.baseline())).is_some_and(|(own, asked)| own != asked)
    }

    /// Every setting's final value, checked.
    pub(crate) fn settings(&self) -> Result<Settings, Error> {
        let mut settings = all_settings();
        if self.has_mesh() {
            let refusal = |it: &Choice| Some((it.to_string(), it.mechanism.needs_bus()?));
            if let Some((name, why)) = self.mechanisms.iter().find_map(refusal) {
                return Err(Error::new(format!("`{name}` cannot be on the mesh: {why}")));
            }
            settings.set("coherence", "moesi").map_err(Error::new)?;
        }
        let variants = self
            .mechanisms
            .iter()
            .flat_map(|choice| &choice.variants)
            .flat_map(|variant| variant.settings);
        for (key, value) in variants.copied().chain(self.changes()) {
            settings.set(key, value).map_err(Error::new)?;
        }
        if self.in_order().any(Mechanism::needs_tree) {
            settings.set("interconnect", "tree").map_err(Error::new)?;
        }
        Config::new(&settings, Xlen::Rv64).map_err(Error::new)?;
        for (index, choice) in self.mechanisms.iter().enumerate() {
            if !settings.flag("models") {
                return Err(Error::new(format!(
                    "`{choice}` needs the models, which --fast turns off"
                )));
            }
            if settings.flag("l2.private")
                && choice.mechanism.claims(&settings).contains(&Claim::LineNames)
            {
                return Err(Error::new(format!(
                    "`{choice}` cannot have l2.private: an L2 must find the L1D's lines by their physical addresses"
                )));
            }
            for other in &self.mechanisms[..index] {
                if let Some(why) = refusal(other.mechanism, choice.mechanism, &settings) {
                    return Err(Error::new(format!(
                        "`{other}` and `{choice}` cannot be combined: {why}"
                    )));
                }
            }
        }
        self.in_order().try_for_each(|mechanism| mechanism.reshape(self, &mut settings))?;
        Ok(settings)
    }
}
