//! The address space: which node an id means, and its neighbours.
//!
//! `oven`, `oven.heater` and `oven.heater.on` are a device, a folder and a tag. Names hold no slash, so the
//! nodes that we add have one: `oven.setpoint/EURange`, `oven/Diagnostics/State`.

use std::sync::Arc;

use opcua::server::node_manager::NodeMetadata;
use opcua::types::{
    Identifier, NodeClass, NodeId, ObjectTypeId, QualifiedName, ReferenceTypeId, VariableTypeId,
};

use crate::plant::{Catalog, Device};

pub const NAMESPACE: u16 = 2;
const DIAGNOSTICS: &str = "Diagnostics";
/// The underscore keeps it apart from the user's own folders.
const DIAGNOSTICS_BROWSE_NAME: &str = "_Diagnostics";
pub const DIAGNOSTIC_NAMES: [&str; 14] = [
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Device,
    Folder(String),
    Tag(u32),
    Range(u32),
    Unit(u32),
    Diagnostics,
    /// An index into `DIAGNOSTIC_NAMES`.
    Diagnostic(usize),
}

#[derive(Clone)]
pub struct Node {
    pub device: Arc<Device>,
    pub item: Item,
}

pub fn id_text(id: &NodeId) -> Option<&str> {
    match &id.identifier {
        Identifier::String(text) if id.namespace == NAMESPACE => Some(text.as_ref()),
        _ => None,
    }
}

impl Node {
    pub fn find(catalog: &Catalog, id: &NodeId) -> Option<Self> {
        let text = id_text(id)?;
        let (name, rest) = text.split_at(text.find(['.', '/']).unwrap_or(text.len()));
        let root = Self { device: catalog.get(name)?.clone(), item: Item::Device };
        let (path, extra) =
            rest.split_once('/').map_or((rest, None), |(path, extra)| (path, Some(extra)));
        let base = if path.is_empty() { root } else { root.at_path(&path[1..])? };
        match (extra, &base.item) {
            (None, _) => Some(base),
            (Some(DIAGNOSTICS), Item::Device) => Some(base.with(Item::Diagnostics)),
            (Some(extra), Item::Device) => base
                .with(Item::Diagnostics)
                .child(extra.strip_prefix(DIAGNOSTICS)?.strip_prefix('/')?, NAMESPACE),
            (Some(extra), _) => base.child(extra, 0),
        }
    }

    fn with(&self, item: Item) -> Self {
        Self { device: self.device.clone(), item }
    }

    /// A name that is both a tag and a folder is the tag, with the others as its components.
    fn at_path(&self, path: &str) -> Option<Self> {
        if let Some(index) = self.device.find(path) {
            return Some(self.with(Item::Tag(index)));
        }
        let prefix = format!("{path}.");
        let first_inside = self.device.names_from(&prefix).first()?;
        self.device
            .tag(*first_inside)
            .name
            .starts_with(&prefix)
            .then(|| self.with(Item::Folder(path.into())))
    }

    /// The dotted name of a folder or tag.
    fn path(&self) -> Option<&str> {
        match &self.item {
            Item::Folder(path) => Some(path),
            Item::Tag(index) => Some(&self.device.tag(*index).name),
            _ => None,
        }
    }

    /// What the names of the tags below this node start with.
    fn prefix(&self) -> Option<String> {
        self.path().map(|path| format!("{path}.")).or((self.item == Item::Device).then(String::new))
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
            Item::Diagnostic(_) => format!("{device}/{DIAGNOSTICS}/{}", self.name()),
        };
        NodeId::new(NAMESPACE, text)
    }

    pub fn name(&self) -> &str {
        match self.item {
            Item::Device => self.device.name(),
            Item::Folder(_) | Item::Tag(_) => {
                self.path().and_then(|path| path.rsplit('.').next()).unwrap_or_default()
            }
            Item::Range(_) => "EURange",
            Item::Unit(_) => "EngineeringUnits",
            Item::Diagnostics => DIAGNOSTICS_BROWSE_NAME,
            Item::Diagnostic(index) => DIAGNOSTIC_NAMES[index],
        }
    }

    fn is_property(&self) -> bool {
        matches!(self.item, Item::Range(_) | Item::Unit(_))
    }

    pub fn is_variable(&self) -> bool {
        !matches!(self.item, Item::Device | Item::Folder(_) | Item::Diagnostics)
    }

    pub fn metadata(&self) -> NodeMetadata {
        NodeMetadata {
            node_id: self.id().into(),
            type_definition: self.type_definition().into(),
            browse_name: QualifiedName::new(
                if self.is_property() { 0 } else { NAMESPACE },
                self.name(),
            ),
            display_name: self.name().into(),
            node_class: if self.is_variable() { NodeClass::Variable } else { NodeClass::Object },
        }
    }

    pub fn type_definition(&self) -> NodeId {
        match (&self.item, self.properties().next()) {
            (_, Some(Item::Range(_))) => VariableTypeId::AnalogItemType.into(),
            (_, Some(_)) => VariableTypeId::AnalogUnitType.into(),
            (Item::Range(_) | Item::Unit(_), _) => VariableTypeId::PropertyType.into(),
            (Item::Tag(_) | Item::Diagnostic(_), _) => VariableTypeId::BaseDataVariableType.into(),
            _ => ObjectTypeId::FolderType.into(),
        }
    }

    fn properties(&self) -> impl Iterator<Item = Item> + use<> {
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

    /// None for a device, which lies in the Objects folder.
    pub fn parent(&self) -> Option<Self> {
        match self.item {
            Item::Device => None,
            Item::Range(index) | Item::Unit(index) => Some(self.with(Item::Tag(index))),
            Item::Diagnostic(_) => Some(self.with(Item::Diagnostics)),
            _ => match self.path().and_then(|path| path.rsplit_once('.')) {
                Some((folder, _)) => self.at_path(folder),
                None => Some(self.with(Item::Device)),
            },
        }
    }

    pub fn reference_to(&self, child: &Node) -> ReferenceTypeId {
        match (child.is_property(), child.is_variable() || self.is_variable()) {
            (true, _) => ReferenceTypeId::HasProperty,
            (_, true) => ReferenceTypeId::HasComponent,
            _ => ReferenceTypeId::Organizes,
        }
    }

    fn fixed_children(&self) -> impl Iterator<Item = Node> {
        let diagnostics = (0..DIAGNOSTIC_NAMES.len())
            .filter(|_| self.item == Item::Diagnostics)
            .map(Item::Diagnostic);
        let folder = (self.item == Item::Device).then_some(Item::Diagnostics);
        self.properties().chain(folder).chain(diagnostics).map(|item| self.with(item))
    }

    /// Always in the same order.
    pub fn children(&self) -> impl Iterator<Item = Node> {
        let below = self.prefix().into_iter().flat_map(move |prefix| {
            let (device, depth) = (&self.device, prefix.len());
            let inside = device
                .names_from(&prefix)
                .iter()
                .take_while(move |&&index| device.tag(index).name.starts_with(&prefix));
            let mut last_folder = "";
            inside.filter_map(move |&index| {
                let name = &device.tag(index).name;
                let Some(dot) = name[depth..].find('.') else {
                    return Some(self.with(Item::Tag(index)));
                };
                let folder = &name[..depth + dot];
                let is_new = std::mem::replace(&mut last_folder, folder) != folder
                    && device.find(folder).is_none();
                is_new.then(|| self.with(Item::Folder(folder.into())))
            })
        });
        below.chain(self.fixed_children())
    }

    pub fn child(&self, name: &str, namespace: u16) -> Option<Self> {
        let below = self
            .prefix()
            .filter(|_| namespace == NAMESPACE && !name.contains('.'))
            .and_then(|prefix| self.at_path(&(prefix + name)));
        below.or_else(|| {
            self.fixed_children().find(|child| {
                child.name() == name && namespace == if child.is_property() { 0 } else { NAMESPACE }
            })
        })
    }
}
