//! The plant's nodes: which one an id means, and its neighbours.
//!
//! `oven`, `oven.heater` and `oven.heater.on` are a device, a folder and a tag. Names hold no slash, so the
//! nodes that we add have one: `oven.setpoint/EURange`, `oven/Diagnostics/State`, `oven.heat/Alarms/high`.

use std::sync::Arc;

use opcua_types::{
    Identifier, NodeId, ObjectTypeId, QualifiedName, ReferenceTypeId, VariableTypeId,
};

use crate::alarm::AlarmId;
use crate::opcua::events::{self, FIELDS, Field};
use crate::plant::{Catalog, Device};
use crate::tag::{Level, Tag};

pub const NAMESPACE: u16 = 2;
const DIAGNOSTICS: &str = "Diagnostics";
const ALARMS: &str = "Alarms";
/// The underscore keeps it apart from the user's own folders.
const DIAGNOSTICS_BROWSE_NAME: &str = "_Diagnostics";
const DIAGNOSTIC_NAMES: [&str; 14] = [
    "State",
    "Reason",
    "Mode",
    "Identity",
    "Warning",
    "LineLoad",
    "Sent",
    "Answered",
    "TimedOut",
    "Damaged",
    "Retried",
    "Connects",
    "Scans",
    "ScansFailed",
];

/// One level of a tag's alarm, or a device's alarm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub tag: Option<u32>,
    pub level: Level,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Device,
    Folder(String),
    Tag(u32),
    Range(u32),
    Unit(u32),
    Diagnostics,
    Diagnostic(&'static str),
    /// The folder with all of the device's conditions.
    Alarms,
    Condition(Rule),
    Field(Rule, &'static Field),
}

#[derive(Clone)]
pub struct PlantNode {
    pub device: Arc<Device>,
    pub item: Item,
}

type Nodes = Box<dyn Iterator<Item = PlantNode> + Send>;

pub fn id_text(id: &NodeId) -> Option<&str> {
    match &id.identifier {
        Identifier::String(text) if id.namespace == NAMESPACE => Some(text.as_ref()),
        _ => None,
    }
}

impl PlantNode {
    pub fn of_device(device: &Arc<Device>) -> Self {
        Self { device: device.clone(), item: Item::Device }
    }

    pub fn find(catalog: &Catalog, id: &NodeId) -> Option<Self> {
        let text = id_text(id)?;
        let (name, rest) = text.split_at(text.find(['.', '/']).unwrap_or(text.len()));
        let root = Self::of_device(catalog.get(name)?);
        let (path, extra) =
            rest.split_once('/').map_or((rest, None), |(path, extra)| (path, Some(extra)));
        let base = if path.is_empty() { root } else { root.at_path(&path[1..])? };
        let Some(extra) = extra else { return Some(base) };
        let (first, rest) =
            extra.split_once('/').map_or((extra, None), |(first, rest)| (first, Some(rest)));
        let item = match (&base.item, first, rest) {
            (Item::Device, DIAGNOSTICS, None) => Item::Diagnostics,
            (Item::Device, DIAGNOSTICS, Some(name)) => {
                Item::Diagnostic(DIAGNOSTIC_NAMES.into_iter().find(|known| *known == name)?)
            }
            (Item::Device, ALARMS, None) if base.has_alarms() => Item::Alarms,
            (_, ALARMS, Some(rest)) => base.in_condition(rest)?,
            _ => {
                return base.properties().map(|item| base.with(item)).find(|it| it.name() == extra);
            }
        };
        Some(base.with(item))
    }

    /// Takes a level, and perhaps a field's path after it.
    fn in_condition(&self, path: &str) -> Option<Item> {
        let (level, field) = path.split_once('/').map_or((path, None), |(a, b)| (a, Some(b)));
        let rule = self.rules().find(|rule| events::level_name(rule.level) == level)?;
        let Some(path) = field else { return Some(Item::Condition(rule)) };
        let field =
            FIELDS.iter().find(|field| field.path == path && field.belongs_to(rule.level))?;
        Some(Item::Field(rule, field))
    }

    pub fn with(&self, item: Item) -> Self {
        Self { device: self.device.clone(), item }
    }

    pub fn tag(&self) -> Option<&Tag> {
        match self.item {
            Item::Tag(index) => Some(self.device.tag(index)),
            _ => None,
        }
    }

    /// A name that is both a tag and a folder is the tag, with the others as its components.
    fn at_path(&self, path: &str) -> Option<Self> {
        if let Some(index) = self.device.find(path) {
            return Some(self.with(Item::Tag(index)));
        }
        let prefix = format!("{path}.");
        let first_inside = self.device.names_from(&prefix).first()?;
        let is_folder = self.device.tag(*first_inside).name.starts_with(&prefix);
        is_folder.then(|| self.with(Item::Folder(path.into())))
    }

    /// The dotted name of a folder or tag.
    fn path(&self) -> Option<&str> {
        match &self.item {
            Item::Folder(path) => Some(path),
            _ => self.tag().map(|tag| &*tag.name),
        }
    }

    /// What the names of the tags below this node start with.
    fn prefix(&self) -> Option<String> {
        self.path().map(|path| format!("{path}.")).or((self.item == Item::Device).then(String::new))
    }

    pub fn alarm_id(&self, rule: Rule) -> AlarmId {
        let tag = rule.tag.map(|index| self.device.tag(index).name.as_str().into());
        AlarmId { device: self.device.name().clone(), tag, level: rule.level }
    }

    pub fn id(&self) -> NodeId {
        let device = self.device.name();
        let text = match self.item {
            Item::Device => device.to_string(),
            Item::Folder(_) | Item::Tag(_) => {
                format!("{device}.{}", self.path().unwrap_or_default())
            }
            Item::Range(index) | Item::Unit(index) => {
                format!("{device}.{}/{}", self.device.tag(index).name, self.name())
            }
            Item::Diagnostics => format!("{device}/{DIAGNOSTICS}"),
            Item::Diagnostic(name) => format!("{device}/{DIAGNOSTICS}/{name}"),
            Item::Alarms => format!("{device}/{ALARMS}"),
            Item::Condition(rule) => events::condition_path(&self.alarm_id(rule)),
            Item::Field(rule, field) => {
                format!("{}/{}", events::condition_path(&self.alarm_id(rule)), field.path)
            }
        };
        NodeId::new(NAMESPACE, text)
    }

    fn name(&self) -> String {
        let name = match self.item {
            Item::Device => self.device.name(),
            Item::Folder(_) | Item::Tag(_) => {
                self.path().and_then(|path| path.rsplit('.').next()).unwrap_or_default()
            }
            Item::Range(_) => "EURange",
            Item::Unit(_) => "EngineeringUnits",
            Item::Diagnostics => DIAGNOSTICS_BROWSE_NAME,
            Item::Diagnostic(name) => name,
            Item::Alarms => ALARMS,
            Item::Condition(Rule { tag: Some(index), level }) => {
                return format!("{}.{}", self.device.tag(index).name, events::level_name(level));
            }
            Item::Condition(rule) => events::level_name(rule.level),
            Item::Field(_, field) => field.name(),
        };
        name.into()
    }

    pub fn browse_name(&self) -> QualifiedName {
        let is_standard = matches!(self.item, Item::Range(_) | Item::Unit(_) | Item::Field(..));
        QualifiedName::new(if is_standard { 0 } else { NAMESPACE }, self.name())
    }

    pub fn is_variable(&self) -> bool {
        match self.item {
            Item::Tag(_) | Item::Range(_) | Item::Unit(_) | Item::Diagnostic(_) => true,
            Item::Field(_, field) => field.data_type.is_some(),
            _ => false,
        }
    }

    pub fn type_definition(&self) -> u32 {
        match (&self.item, self.properties().next()) {
            (_, Some(Item::Range(_))) => VariableTypeId::AnalogItemType as u32,
            (_, Some(_)) => VariableTypeId::AnalogUnitType as u32,
            (Item::Range(_) | Item::Unit(_), _) => VariableTypeId::PropertyType as u32,
            (Item::Tag(_) | Item::Diagnostic(_), _) => VariableTypeId::BaseDataVariableType as u32,
            (Item::Condition(rule), _) => events::condition_type(rule.level) as u32,
            (Item::Field(_, field), _) => field.type_definition,
            _ => ObjectTypeId::FolderType as u32,
        }
    }

    pub fn properties(&self) -> impl Iterator<Item = Item> + use<> {
        let (range, unit) = match self.item {
            Item::Tag(index) if self.device.tag(index).format.data_type.scalar.is_number() => {
                let details = &self.device.tag(index).details;
                (
                    details.min.and(details.max).map(|_| Item::Range(index)),
                    details.unit.as_ref().map(|_| Item::Unit(index)),
                )
            }
            _ => (None, None),
        };
        range.into_iter().chain(unit)
    }

    /// The alarms whose source this device or tag is.
    pub fn rules(&self) -> impl Iterator<Item = Rule> + use<> {
        let rules: Vec<_> = match self.item {
            Item::Device if self.device.config.offline_alarm.is_some() => {
                vec![Rule { tag: None, level: Level::Offline }]
            }
            Item::Tag(index) => {
                let levels = self.device.tag(index).details.alarm.iter().flat_map(|it| it.levels());
                levels.map(|(level, _)| Rule { tag: Some(index), level }).collect()
            }
            _ => Vec::new(),
        };
        rules.into_iter()
    }

    pub fn tags_with_alarms(&self) -> impl Iterator<Item = Self> + use<> {
        let device = self.device.clone();
        (0..device.config.tags.len() as u32).filter_map(move |index| {
            device.tag(index).details.alarm.as_ref()?;
            Some(Self { device: device.clone(), item: Item::Tag(index) })
        })
    }

    fn has_alarms(&self) -> bool {
        self.device.config.offline_alarm.is_some() || self.tags_with_alarms().next().is_some()
    }

    /// None for a device, which lies in the Objects folder.
    pub fn parent(&self) -> Option<Self> {
        let item = match self.item {
            Item::Device => return None,
            Item::Range(index) | Item::Unit(index) => Item::Tag(index),
            Item::Diagnostic(_) | Item::Alarms => Item::Diagnostics,
            Item::Condition(_) => Item::Alarms,
            Item::Field(rule, field) => {
                field.parent().map_or(Item::Condition(rule), |parent| Item::Field(rule, parent))
            }
            _ => match self.path().and_then(|path| path.rsplit_once('.')) {
                Some((folder, _)) => return self.at_path(folder),
                None => Item::Device,
            },
        };
        Some(self.with(item))
    }

    pub fn reference_to(&self, child: &Self) -> ReferenceTypeId {
        let is_component =
            child.is_variable() || self.is_variable() || matches!(child.item, Item::Field(..));
        match child.type_definition() == VariableTypeId::PropertyType as u32 {
            true => ReferenceTypeId::HasProperty,
            false if is_component => ReferenceTypeId::HasComponent,
            false => ReferenceTypeId::Organizes,
        }
    }

    /// The children that are no tags or folders of tags.
    pub fn added_children(&self) -> Nodes {
        let fields = |rule: Rule, parent: Option<&'static Field>| {
            let is_child =
                |field: &&Field| field.belongs_to(rule.level) && field.parent() == parent;
            FIELDS.iter().filter(is_child).map(|field| Item::Field(rule, field)).collect()
        };
        let items: Vec<Item> = match self.item {
            Item::Device => vec![Item::Diagnostics],
            Item::Diagnostics => {
                let alarms = self.has_alarms().then_some(Item::Alarms);
                DIAGNOSTIC_NAMES.into_iter().map(Item::Diagnostic).chain(alarms).collect()
            }
            Item::Alarms => {
                let sources = [self.with(Item::Device)].into_iter().chain(self.tags_with_alarms());
                let conditions =
                    |source: Self| source.rules().map(move |it| source.with(Item::Condition(it)));
                return Box::new(sources.flat_map(conditions));
            }
            Item::Condition(rule) => fields(rule, None),
            Item::Field(rule, field) => fields(rule, Some(field)),
            _ => self.properties().collect(),
        };
        let this = self.clone();
        Box::new(items.into_iter().map(move |item| this.with(item)))
    }

    /// The tags and folders right below it, in the order of their names.
    pub fn named_children(&self) -> Nodes {
        let Some(prefix) = self.prefix() else { return Box::new(std::iter::empty()) };
        let this = self.clone();
        let mut left = self.device.names_from(&prefix).len();
        Box::new(std::iter::from_fn(move || {
            let all = this.device.names_from("");
            loop {
                let index = *all[all.len() - left..].first()?;
                let name = &this.device.tag(index).name;
                let Some(dot) = name.strip_prefix(&prefix)?.find('.') else {
                    left -= 1;
                    return Some(this.with(Item::Tag(index)));
                };
                let folder = &name[..prefix.len() + dot];
                // The slash comes right after the dot, so this passes over all that is in the folder.
                left = this.device.names_from(&format!("{folder}/")).len();
                if this.device.find(folder).is_none() {
                    return Some(this.with(Item::Folder(folder.into())));
                }
            }
        }))
    }

    pub fn named_child(&self, name: &QualifiedName) -> Option<Self> {
        let text = name.name.as_ref();
        let prefix =
            self.prefix().filter(|_| name.namespace_index == NAMESPACE && !text.contains('.'));
        self.at_path(&(prefix? + text))
    }
}
