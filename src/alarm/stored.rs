//! Alarms in the history file. Each has a note of its own, so that a change writes no other alarm.

use super::{Alarm, AlarmId};
use crate::history::{History, NoteChange};

const PREFIX: &str = "alarm/";
/// Version 0.1.0 keeps all alarms in this one note.
const LIST_NOTE: &str = "alarms";

/// In JSON, so that no two alarms share a name, whatever their device and tag are called.
fn note_name(id: &AlarmId) -> String {
    format!("{PREFIX}{}", serde_json::json!([id.device, id.tag, id.level]))
}

/// `alarm` is None once it is no longer listed.
pub fn change(id: &AlarmId, alarm: Option<&Alarm>) -> NoteChange {
    let content = alarm.and_then(|alarm| serde_json::to_vec(alarm).ok());
    NoteChange { name: note_name(id), content }
}

pub fn load(history: &History) -> Vec<Alarm> {
    migrate_list(history);
    let parse = |(name, content): (String, Vec<u8>)| {
        serde_json::from_slice(&content)
            .inspect_err(|error| {
                tracing::warn!("the stored {name} is invalid, and skipped: {error}")
            })
            .ok()
    };
    history.notes_starting_with(PREFIX).into_iter().filter_map(parse).collect()
}

/// Replaces the list with single notes, in one step. If both exist, an older plcgate has run in
/// between, and its list is the newer state.
fn migrate_list(history: &History) {
    let Some(list) = history.note(LIST_NOTE) else { return };
    let alarms: Vec<Alarm> = match serde_json::from_slice(&list) {
        Ok(alarms) => alarms,
        Err(error) => {
            return tracing::warn!("the stored list of alarms is invalid, and skipped: {error}");
        }
    };
    let outdated = history.notes_starting_with(PREFIX).into_keys().chain([LIST_NOTE.into()]);
    let removals = outdated.map(|name| NoteChange { name, content: None });
    let additions = alarms.iter().map(|alarm| change(&alarm.id, Some(alarm)));
    history.change_notes(removals.chain(additions).collect());
}
