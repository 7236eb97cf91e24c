//! PLC models as data: the files in `profiles/`, and the user's own.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::LazyLock;

use include_dir::{Dir, include_dir};
use serde::Deserialize;

use super::{fx, hostlink};
use crate::transport::SerialSettings;

static BUILT_IN: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/profiles");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    HostLink,
    Fx,
    S7,
}

impl Family {
    /// Each area that a profile may list, with the highest number that the protocol can address in it.
    fn areas(self) -> &'static [(&'static str, u32)] {
        match self {
            Self::HostLink => &[
                ("IR", 9999),
                ("CIO", 9999),
                ("W", 32767),
                ("HR", 9999),
                ("AR", 32767),
                ("LR", 199),
                ("TC", 9999),
                ("T", 4095),
                ("C", 4095),
                ("DM", 32767),
                ("EM", 32767),
            ],
            Self::Fx => &[
                ("X", 255),
                ("Y", 255),
                ("M", 8511),
                ("S", 4095),
                ("T", 511),
                ("C", 255),
                ("D", 8511),
            ],
            Self::S7 => &[
                ("I", 65535),
                ("Q", 65535),
                ("M", 65535),
                ("DB", 2_097_151),
                ("V", 65535),
                ("P", 65535),
                ("SM", 65535),
                ("AI", 65535),
                ("AQ", 65535),
                ("T", 65535),
                ("C", 65535),
            ],
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    #[serde(skip)]
    pub name: String,
    pub title: String,
    pub family: Family,
    /// How the PLC's own name for itself begins.
    pub identity: Option<String>,
    pub serial: Option<SerialSettings>,
    pub protocol: Option<hostlink::Protocol>,
    pub map: Option<fx::Map>,
    pub max_read_bytes: Option<u32>,
    pub slot: Option<u8>,
    pub local_tsap: Option<String>,
    pub remote_tsap: Option<String>,
    /// The PDU size to plan with until the CPU has named its own.
    pub pdu: Option<u16>,
    #[serde(default)]
    pub short_strings: bool,
    pub status_lists: Option<bool>,
    areas: BTreeMap<String, AreaProfile>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct AreaProfile {
    range: String,
    read_only: Option<String>,
    banks: Option<u16>,
    #[serde(skip)]
    stretches: Vec<RangeInclusive<u32>>,
    #[serde(skip)]
    read_only_stretches: Vec<RangeInclusive<u32>>,
}

impl Profile {
    /// Looks in the user's folder first, so that a built-in model can be corrected.
    pub fn load(model: &str, user_folder: Option<&Path>) -> Result<Self, String> {
        let name = model.trim().to_ascii_lowercase();
        let file_name = format!("{name}.toml");
        let is_plain = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '-' | '_'));
        if let Some(path) = user_folder
            .map(|folder| folder.join(&file_name))
            .filter(|path| is_plain && path.exists())
        {
            let text = crate::text_file::read_unicode(&path);
            return text
                .and_then(|text| Self::parse(name, &text))
                .map_err(|e| format!("{}: {e}", path.display()));
        }
        match BUILT_IN.get_file(&file_name).and_then(|file| file.contents_utf8()) {
            Some(text) => Self::parse(name, text),
            None => {
                let names: Vec<_> = Self::built_in().map(|profile| profile.name).collect();
                Err(format!(
                    "unknown model {model:?}; the built-in models are {}",
                    names.join(", ")
                ))
            }
        }
    }

    /// The built-in models and the user's, by name.
    pub fn all(user_folder: &Path) -> impl Iterator<Item = Self> {
        let own = std::fs::read_dir(user_folder)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        let files = BUILT_IN.files().map(|file| file.path().to_path_buf()).chain(own);
        let names: std::collections::BTreeSet<String> =
            files.filter_map(|path| Some(path.file_stem()?.to_str()?.into())).collect();
        names.into_iter().filter_map(|name| Self::load(&name, Some(user_folder)).ok())
    }

    pub fn built_in() -> impl Iterator<Item = Self> {
        BUILT_IN.files().filter_map(|file| {
            Self::parse(file.path().file_stem()?.to_str()?.into(), file.contents_utf8()?).ok()
        })
    }

    pub fn is_named_by(&self, identity: &str) -> bool {
        self.identity.as_ref().is_some_and(|start| identity.starts_with(start))
    }

    /// The built-in models that call themselves this.
    pub fn named_by(identity: &str) -> Vec<String> {
        static NAMES: LazyLock<Vec<(String, String)>> = LazyLock::new(|| {
            Profile::built_in().filter_map(|model| Some((model.identity?, model.name))).collect()
        });
        let named = NAMES.iter().filter(|(start, _)| identity.starts_with(start));
        named.map(|(_, name)| name.clone()).collect()
    }

    fn parse(name: String, text: &str) -> Result<Self, String> {
        let mut profile: Self = toml_edit::de::from_str(text).map_err(|error| error.to_string())?;
        profile.name = name;
        let known = profile.family.areas();
        for (area_name, area) in &mut profile.areas {
            let Some(&(_, highest)) = known.iter().find(|(name, _)| name == area_name) else {
                let names: Vec<_> = known.iter().map(|(name, _)| *name).collect();
                return Err(format!(
                    "unknown area {area_name:?}; this family has {}",
                    names.join(", ")
                ));
            };
            let radix = if matches!(area_name.as_str(), "X" | "Y") { 8 } else { 10 };
            let parse = |text: &str| {
                parse_ranges(text, radix, highest).ok_or_else(|| {
                    format!(
                        "areas.{area_name}: {text:?} is no list like \"0-19, 200-255\" that the protocol can address"
                    )
                })
            };
            area.stretches = parse(&area.range)?;
            area.read_only_stretches =
                area.read_only.as_deref().map(parse).transpose()?.unwrap_or_default();
        }
        if profile.max_read_bytes.is_some_and(|bytes| !(8..=254).contains(&bytes)) {
            return Err("max_read_bytes must be from 8 to 254".into());
        }
        if profile.pdu.is_some_and(|pdu| !(240..=960).contains(&pdu)) {
            return Err("pdu must be from 240 to 960".into());
        }
        Ok(profile)
    }

    pub fn has_area(&self, area: &str) -> bool {
        self.areas.contains_key(area)
    }

    pub fn banks(&self, area: &str) -> u16 {
        self.areas.get(area).and_then(|area| area.banks).unwrap_or(0)
    }

    /// Which stretch of the area holds all of `numbers`.
    pub fn stretch(&self, area: &str, numbers: &RangeInclusive<u32>) -> Result<u32, String> {
        let Some(found) = self.areas.get(area) else {
            let names: Vec<_> = self.areas.keys().map(String::as_str).collect();
            return Err(format!(
                "the {} has no {area} area; it has {}",
                self.name,
                names.join(", ")
            ));
        };
        let holds = |number| found.stretches.iter().position(|stretch| stretch.contains(number));
        match (holds(numbers.start()), holds(numbers.end())) {
            (Some(first), Some(last)) if first == last => Ok(first as u32),
            (Some(_), _) => Err(format!(
                "the value runs past the end: the {} has {area} {}",
                self.name, found.range
            )),
            _ => Err(format!("out of range: the {} has {area} {}", self.name, found.range)),
        }
    }

    pub fn is_read_only(&self, area: &str, numbers: &RangeInclusive<u32>) -> bool {
        self.areas.get(area).is_some_and(|area| {
            area.read_only_stretches
                .iter()
                .any(|fixed| fixed.start() <= numbers.end() && numbers.start() <= fixed.end())
        })
    }
}

fn parse_ranges(text: &str, radix: u32, highest: u32) -> Option<Vec<RangeInclusive<u32>>> {
    let number = |text: &str| {
        u32::from_str_radix(text.trim(), radix).ok().filter(|&number| number <= highest)
    };
    text.split(',')
        .map(|range| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_documented_model_loads() {
        let models = "cpm1a cpm2a cqm1 c200h c200hx cp1e cp1l cp1h cj1 cj2 cs1 fx0n fx1s fx1n fx2 fx2n fx3g fx3u \
                      s7-200 s7-200-smart logo s7-300 s7-400 s7-1200 s7-1500";
        for model in models.split_whitespace() {
            Profile::load(model, None).unwrap();
        }
        assert_eq!(Profile::built_in().count(), BUILT_IN.files().count());
    }

    #[test]
    fn a_users_file_adds_or_replaces_a_model() {
        let folder = tempfile::tempdir().unwrap();
        let text = "title = \"Mine\"\nfamily = \"hostlink\"\n[areas]\nDM = { range = \"0-9\" }\n";
        std::fs::write(folder.path().join("cpm2a.toml"), text).unwrap();
        let profile = Profile::load("CPM2A", Some(folder.path())).unwrap();
        assert_eq!(
            profile.stretch("DM", &(10..=10)),
            Err("out of range: the cpm2a has DM 0-9".into())
        );

        std::fs::write(folder.path().join("bad.toml"), text.replace("0-9", "9-0")).unwrap();
        assert!(Profile::load("bad", Some(folder.path())).unwrap_err().contains("areas.DM"));
    }
}
