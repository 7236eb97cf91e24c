//! Hands the engine the plant's changes and events, and the time.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::time::{Instant, sleep_until};

use super::events::Event;
use super::server::{Locked, Server};
use super::space::model_changes;
use super::subscriptions::{Millis, TagValue};
use super::value::Kind;
use crate::plant::{Changes, EventKind};
use crate::tag::Sample;

const HOUSEKEEPING: Duration = Duration::from_secs(1);
/// So that a flood of changes leaves the lock to the connections now and then.
const CHANGES_AT_ONCE: usize = 256;

pub async fn run(server: &Server) {
    let plant = server.settings().plant.clone();
    let mut changes = plant.watch_changes();
    let mut events = plant.watch_events();
    let mut devices = plant.watch_devices();
    let mut settings = server.current.clone();
    let mut catalog = plant.catalog();
    let mut housekeeping = Instant::now();
    let timer = sleep_until(housekeeping);
    tokio::pin!(timer);
    loop {
        tokio::select! {
            received = changes.recv() => {
                let state = &mut server.lock();
                match received {
                    Ok(first) => take_changes(state, &first),
                    Err(RecvError::Lagged(_)) => recover(state, &mut changes),
                    Err(RecvError::Closed) => return,
                }
                take_waiting_changes(state, &mut changes, CHANGES_AT_ONCE);
            }
            received = events.recv() => {
                let event = match received {
                    Ok(event) if event.kind == EventKind::Alarm => Event::of_alarm(&event, &catalog),
                    Ok(_) => None,
                    Err(RecvError::Lagged(_)) => Some(Event::refresh_required()),
                    Err(RecvError::Closed) => return,
                };
                if let Some(event) = event {
                    server.lock().with_engine(|engine, moment| engine.take_event(event, moment));
                }
            }
            Ok(()) = devices.changed() => {
                let old = std::mem::replace(&mut catalog, plant.catalog());
                if !Arc::ptr_eq(&old, &catalog) {
                    let event = Event::model_change(model_changes(&old, &catalog));
                    let state = &mut server.lock();
                    let waiting = changes.len();
                    take_waiting_changes(state, &mut changes, waiting);
                    state.with_engine(|engine, moment| {
                        engine.take_reload(moment);
                        event.into_iter().for_each(|event| engine.take_event(event, moment));
                    });
                }
            }
            Ok(()) = settings.changed() => server.lock().revoke(),
            () = server.rescheduled.notified() => {
                let due = server.lock().alarm_clock;
                timer.as_mut().reset(server.instant(due));
            }
            () = &mut timer => {
                let state = &mut server.lock();
                if housekeeping <= Instant::now() {
                    housekeeping = Instant::now() + HOUSEKEEPING;
                    state.revoke();
                    state.close_timed_out_sessions();
                    if state.sessions.is_empty() && state.engine.is_empty() {
                        state.demand = None;
                    }
                    server.refusals.summarize();
                }
                // What has changed before a tick belongs into its message.
                take_waiting_changes(state, &mut changes, CHANGES_AT_ONCE);
                state.with_engine(|engine, moment| engine.advance(moment));
                let due = state.engine.next_due().unwrap_or(Millis::MAX);
                state.alarm_clock = due.min(server.millis(housekeeping) + 1);
                timer.as_mut().reset(server.instant(state.alarm_clock));
            }
        }
    }
}

fn take_waiting_changes(state: &mut Locked<'_>, changes: &mut Receiver<Arc<Changes>>, most: usize) {
    for _ in 0..most {
        match changes.try_recv() {
            Ok(next) => take_changes(state, &next),
            Err(TryRecvError::Lagged(_)) => recover(state, changes),
            Err(_) => return,
        }
    }
}

fn recover(state: &mut Locked<'_>, changes: &mut Receiver<Arc<Changes>>) {
    *changes = changes.resubscribe();
    state.with_engine(|engine, moment| engine.take_loss_of_changes(moment));
}

fn take_changes(state: &mut Locked<'_>, changes: &Changes) {
    if !state.engine.is_watching_tags() {
        return;
    }
    let Changes { device, time, position, readings } = changes;
    state.with_engine(|engine, moment| {
        for (index, reading) in readings {
            let value = || TagValue {
                sample: Sample { time: *time, reading: reading.clone() },
                kind: Some(Kind::of(device.tag(*index))),
                version: position + 1,
            };
            engine.take_change(device.series[*index as usize], value, moment);
        }
    });
}
