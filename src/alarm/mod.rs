//! Watches tags and devices for alarms, and keeps the alarms' state in the history file.
//!
//! A change costs the same however many alarms and devices there are. Only a start, a reload and
//! falling behind look at them all.

mod board;
mod stored;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::Instant;

use crate::catalogue::Language;
use crate::catalogue::alarm::{self as text, Subject};
use crate::plant::{Catalog, Device, Event, EventKind, Plant, State};
use crate::tag::{Level, Observation, Reading, Value};
use crate::time::Timestamp;
use board::{Board, Comment, Transition};

pub use board::{Alarm, AlarmId};

const RIVALRY_SEVERITY: u16 = 900;

/// What an operator does about one raise of an alarm.
pub struct Response<'a> {
    pub raised: Timestamp,
    pub user: &'a str,
    pub acknowledges: bool,
    pub comment: &'a str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResponseError {
    /// The alarm has been raised again since, and the operator has not seen that.
    OtherRaise,
    /// It is cleared and acknowledged.
    NotListed,
    AlreadyAcknowledged,
}

pub struct Alarms {
    plant: Arc<Plant>,
    board: Mutex<Board>,
    revision: AtomicU64,
    language: Mutex<Language>,
}

impl Alarms {
    pub fn new(plant: Arc<Plant>) -> Self {
        let board = Mutex::new(Board::new(stored::load(&plant.history)));
        Self { plant, board, revision: AtomicU64::new(0), language: Mutex::default() }
    }

    /// Sets the language of the default texts, also of the alarms that are listed already.
    pub fn set_language(&self, language: Language) {
        if std::mem::replace(&mut *self.language.lock(), language) != language {
            self.revision.fetch_add(1, Ordering::Release);
        }
    }

    /// Every alarm passes here on its way out.
    fn translated(&self, mut alarm: Alarm) -> Alarm {
        alarm.language = *self.language.lock();
        if alarm.language != Language::English {
            let AlarmId { device, tag, .. } = &alarm.id;
            let own = tag.as_ref().and_then(|tag| own_message(&self.plant, device, tag));
            let subject = Subject { device, tag: tag.as_deref(), own_message: own.as_deref() };
            alarm.message = subject.recognise(&alarm.message, None).text(alarm.language);
        }
        alarm
    }

    /// Grows whenever the list changes. An event follows each change.
    pub fn revision(&self) -> u64 {
        self.revision.load(Ordering::Acquire)
    }

    /// Those that are active or unacknowledged, the most severe first.
    pub fn list(&self) -> Vec<Alarm> {
        let mut alarms = self.board.lock().alarms();
        alarms.sort_by_key(|alarm| std::cmp::Reverse((alarm.active, alarm.severity, alarm.raised)));
        alarms.into_iter().map(|alarm| self.translated(alarm)).collect()
    }

    /// Returns whether there was such an alarm.
    pub fn acknowledge(&self, id: &AlarmId, user: &str) -> bool {
        self.change(|board| board.acknowledge(id, user, None))
    }

    /// Acknowledges those that were raised up to that time, and returns how many they were.
    pub fn acknowledge_all(&self, until: Timestamp, device: Option<&str>, user: &str) -> usize {
        self.change(|board| {
            let mut seen = board.alarms();
            seen.retain(|alarm| {
                let is_of_device = device.is_none_or(|name| *alarm.id.device == *name);
                is_of_device && !alarm.acknowledged && alarm.raised <= until
            });
            seen.iter().filter(|alarm| board.acknowledge(&alarm.id, user, None)).count()
        })
    }

    pub fn get(&self, id: &AlarmId) -> Option<Alarm> {
        let alarm = self.board.lock().get(id).cloned()?;
        Some(self.translated(alarm))
    }

    pub fn respond(&self, id: &AlarmId, response: Response<'_>) -> Result<(), ResponseError> {
        let comment = Comment { user: response.user.into(), text: response.comment.into() };
        self.change(|board| {
            match board.get(id).ok_or(ResponseError::NotListed)? {
                alarm if alarm.raised != response.raised => return Err(ResponseError::OtherRaise),
                _ if !response.acknowledges => board.comment(id, comment),
                alarm if alarm.acknowledged => return Err(ResponseError::AlreadyAcknowledged),
                _ => {
                    let comment = Some(comment).filter(|comment| !comment.text.is_empty());
                    board.acknowledge(id, response.user, comment);
                }
            }
            Ok(())
        })
    }

    pub async fn run(&self) {
        let mut changes = self.plant.watch_changes();
        let mut events = self.plant.watch_events();
        let mut devices = self.plant.watch_devices();
        let mut catalog = self.plant.catalog();
        self.review(&catalog);
        loop {
            let next_due = self.board.lock().next_due();
            tokio::select! {
                // A device is online before its values arrive, and the events should say so in that order.
                biased;
                Ok(()) = devices.changed() => {
                    let old = std::mem::replace(&mut catalog, self.plant.catalog());
                    if !Arc::ptr_eq(&old, &catalog) {
                        self.review(&catalog);
                    }
                }
                received = events.recv() => match received {
                    Ok(event) => self.observe_event(&catalog, &event),
                    Err(RecvError::Lagged(_)) => {
                        events = events.resubscribe();
                        self.change(|board| self.observe_all_callers(board, &catalog));
                    }
                    Err(RecvError::Closed) => return,
                },
                () = tokio::time::sleep_until(next_due.unwrap_or_else(Instant::now)), if next_due.is_some() => {
                    self.change(|board| board.raise_due(Instant::now()));
                }
                received = changes.recv() => match received {
                    Ok(changes) if !changes.device.has_alarm_rules => {}
                    Ok(changes) => self.change(|board| {
                        changes.readings.iter().for_each(|(index, reading)| observe_tag(board, &changes.device, *index, reading));
                    }),
                    Err(RecvError::Lagged(_)) => {
                        changes = changes.resubscribe();
                        self.review(&catalog);
                    }
                    Err(RecvError::Closed) => return,
                },
            }
        }
    }

    /// Each change of a device's state or of a rivalry is an event, which says what to look at.
    fn observe_event(&self, catalog: &Catalog, event: &Event) {
        if let (EventKind::Device | EventKind::Relay, Some(name)) = (event.kind, &event.device) {
            self.change(|board| self.observe_device(board, name, catalog));
        }
    }

    fn observe_all_callers(&self, board: &mut Board, catalog: &Catalog) {
        let listed = board.alarms().into_iter().filter(|alarm| alarm.id.tag.is_none());
        let others = listed.map(|alarm| alarm.id.device).chain(self.plant.rivalries().into_keys());
        for name in catalog.keys().cloned().chain(others) {
            self.observe_device(board, &name, catalog);
        }
    }

    /// A rivalry raises the offline alarm at once, even where that is turned off, and also for a site.
    fn observe_device(&self, board: &mut Board, name: &Arc<str>, catalog: &Catalog) {
        let id = AlarmId { device: name.clone(), tag: None, level: Level::Offline };
        let now = Instant::now();
        if let Some(problem) = self.plant.rivalry(name) {
            // This drops a raise that still waits for its delay.
            board.observe(
                id.clone(),
                Observation::Unknown,
                Duration::ZERO,
                now,
                None,
                Default::default,
            );
            return board.observe(id, Observation::Beyond, Duration::ZERO, now, None, || {
                (RIVALRY_SEVERITY, problem)
            });
        }
        let watched = catalog
            .get(name)
            .and_then(|device| Some((device.state(), device.config.offline_alarm?)));
        let Some((state, rule)) = watched else {
            return board.observe(
                id,
                Observation::Normal,
                Duration::ZERO,
                now,
                None,
                Default::default,
            );
        };
        let observation = match state {
            State::Offline => Observation::Beyond,
            State::Online => Observation::Normal,
            State::Connecting | State::Programming => Observation::Unknown,
        };
        board.observe(id, observation, rule.delay, now, None, || {
            (rule.severity, text::offline(name))
        });
    }

    /// Looks at everything again, and drops the alarms whose rule is gone.
    fn review(&self, catalog: &Catalog) {
        self.change(|board| {
            board.retain(|id| {
                let is_contested = id.tag.is_none() && self.plant.rivalry(&id.device).is_some();
                is_contested
                    || catalog.get(&id.device).is_some_and(|device| match &id.tag {
                        None => device.config.offline_alarm.is_some(),
                        Some(name) => {
                            let rule = device
                                .find(name)
                                .and_then(|index| device.tag(index).details.alarm.as_ref());
                            rule.is_some_and(|rule| {
                                rule.levels().any(|(level, _)| level == id.level)
                            })
                        }
                    })
            });
            self.observe_all_callers(board, catalog);
            for device in catalog.values() {
                for index in device
                    .config
                    .readable_tags()
                    .filter(|&index| device.tag(index).details.alarm.is_some())
                {
                    observe_tag(board, device, index, &device.sample(index).reading);
                }
            }
        });
    }

    fn change<T>(&self, change: impl FnOnce(&mut Board) -> T) -> T {
        let mut board = self.board.lock();
        let result = change(&mut board);
        let transitions = board.take_transitions();
        if !transitions.is_empty() {
            self.revision.fetch_add(1, Ordering::Release);
            let note = |(_, Alarm { id, .. }): &(_, Alarm)| stored::change(id, board.get(id));
            self.plant.history.change_notes(transitions.iter().map(note).collect());
        }
        for (transition, alarm) in transitions {
            let event = self.translated(alarm).event();
            self.plant.announce(event.troubling(transition == Transition::Raised));
        }
        result
    }
}

/// The message that the config gives a tag's alarms.
pub fn own_message(plant: &Plant, device: &str, tag: &str) -> Option<String> {
    let (device, index) = plant.find(device, tag)?;
    device.tag(index).details.alarm.as_ref()?.message.clone()
}

impl Alarm {
    /// The event of its last change.
    pub fn event(&self) -> Event {
        let change = self.change();
        let own = &self.message;
        let user = match (change.state, &self.comment) {
            (Transition::Commented, Some(comment)) => Some(comment.user.as_str()),
            _ => self.acknowledged_by.as_deref(),
        };
        let name = user.unwrap_or_default();
        let changed = |state| text::changed(state, name, own, self.language);
        let message = match change.state {
            Transition::Raised => own.clone(),
            Transition::Cleared => changed("cleared"),
            Transition::Acknowledged => changed("acknowledged"),
            Transition::Commented => changed("commented"),
        };
        let mut event = Event::new(EventKind::Alarm, message)
            .on(self.id.device.clone(), self.id.tag.clone())
            .with("state", change.state)
            .with("level", self.id.level)
            .with("severity", self.severity)
            .with("value", &self.value)
            .with("user", user)
            .with("comment", self.comment.as_ref().map(|comment| &comment.text))
            .with("raised", self.raised)
            .with("change", change.number)
            .with("active", self.active)
            .with("acknowledged", self.acknowledged);
        event.ts = change.ts;
        event
    }
}

fn observe_tag(board: &mut Board, device: &Device, index: u32, reading: &Reading) {
    let tag = device.tag(index);
    let Some(rule) = &tag.details.alarm else { return };
    let number = reading.as_ref().ok().and_then(Value::as_level);
    for (level, limit) in rule.levels() {
        let id =
            AlarmId { device: device.name().clone(), tag: Some(tag.name.as_str().into()), level };
        let observation = number
            .map_or(Observation::Unknown, |number| level.judge(number, limit, rule.hysteresis));
        board.observe(id, observation, rule.delay, Instant::now(), reading.as_ref().ok(), || {
            let unit = tag.details.unit.as_ref().map(|unit| format!(" {unit}")).unwrap_or_default();
            let usual = match level {
                Level::Bit => text::bit(&tag.name, limit != 0.0),
                Level::LowLow | Level::Low => text::below(&tag.name, &format!("{limit}{unit}")),
                _ => text::above(&tag.name, &format!("{limit}{unit}")),
            };
            let usual_severity =
                if matches!(level, Level::LowLow | Level::HighHigh) { 800 } else { 500 };
            (rule.severity.unwrap_or(usual_severity), rule.message.clone().unwrap_or(usual))
        });
    }
}

#[cfg(test)]
mod tests;
