//! Feeds one connection from the history log, and moves the log's position with the broker's acknowledgements.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::commands::Commands;
use super::connection::{Checkpoint, Connection, Happening, Outgoing};
use super::{Format, Readiness};
use crate::config::MqttConfig;
use crate::history::{Position, Reader};
use crate::plant::{Event, EventKind, Plant};

/// How long a stopping gateway goes on sending. What is left stays in the log for the next start.
const DRAIN_TIME: Duration = Duration::from_secs(2);
const WAITING_RECHECK: Duration = Duration::from_millis(100);

struct Session {
    connection: Connection,
    format: Box<dyn Format>,
    plant: Arc<Plant>,
    commands: Commands,
    allow_writes: bool,
    /// Without `live_first`, the backlog is simply the start of the live lane, and the replay lane is empty.
    live: Reader,
    replay: Reader,
    first_live: Position,
    live_acknowledged: Position,
    replay_acknowledged: Position,
    too_large: Vec<String>,
}

/// Returns Ok once stopped, and the reason if the connection is lost.
pub async fn run(
    mut connection: Connection,
    format: Box<dyn Format>,
    config: Arc<MqttConfig>,
    plant: Arc<Plant>,
    stop: &CancellationToken,
) -> Result<(), String> {
    let start = plant.history.acknowledged();
    let first_live = if config.live_first { plant.history.end() } else { start };
    connection.outbox.push_urgent(Outgoing::Subscribe(format.subscriptions()));
    let mut session = Session {
        allow_writes: config.allow_writes,
        commands: Commands::new(
            config,
            plant.clone(),
            connection.version(),
            format.subscriptions(),
        ),
        connection,
        format,
        plant,
        live: Reader::new(first_live),
        replay: Reader::new(start),
        first_live,
        live_acknowledged: first_live,
        replay_acknowledged: start,
        too_large: Vec::new(),
    };
    let ending = session.serve(stop).await?;
    session.connection.close(session.format.will()).await;
    ending.map_or(Ok(()), Err)
}

impl Session {
    /// Ends with the connection still sound: stopped, or with the format's reason to start over.
    async fn serve(&mut self, stop: &CancellationToken) -> Result<Option<String>, String> {
        let (history, mut devices) = (self.plant.history.clone(), self.plant.watch_devices());
        devices.mark_changed();
        let (mut happenings, mut stop_at) = (Vec::new(), None);
        loop {
            if self.allow_writes {
                // A command's age is known only to within one ping. A reload's event wakes this loop.
                self.connection.ping_at_least_every(self.plant.write_timeout().mul_f64(0.4));
            }
            let readiness = if self.connection.outbox.ordered.is_empty() {
                self.refill().await
            } else {
                Readiness::Busy
            };
            let has_room = self.connection.outbox.ordered.is_empty();
            let is_done = readiness != Readiness::Busy
                && self.connection.is_idle()
                && !self.commands.owes_results();
            if stop_at.is_some_and(|time| is_done || Instant::now() >= time) {
                return Ok(None);
            }
            let recheck = (readiness == Readiness::Waiting)
                .then(|| Instant::now() + WAITING_RECHECK)
                .or(stop_at);
            tokio::select! {
                biased;
                () = stop.cancelled(), if stop_at.is_none() => stop_at = Some(Instant::now() + DRAIN_TIME),
                Ok(()) = devices.changed() => self.format.devices_changed(&mut self.connection.outbox),
                result = self.commands.next_result() => self.connection.outbox.push_urgent(Outgoing::Message(result, false)),
                advanced = self.connection.advance(&mut happenings) => advanced?,
                () = tokio::task::yield_now(), if has_room && readiness == Readiness::Busy => {}
                () = history.appended(), if readiness == Readiness::Ready => {}
                () = sleep_until(recheck.unwrap_or_else(Instant::now)), if recheck.is_some() => {}
            }
            for happening in happenings.drain(..) {
                if let Err(reason) = self.act_on(happening) {
                    return Ok(Some(reason));
                }
            }
        }
    }

    /// Puts the next stretch of work into the empty outbox. `Ready` means that there is none.
    async fn refill(&mut self) -> Readiness {
        let (history, out) = (&self.plant.history, &mut self.connection.outbox);
        let (is_live_due, is_replay_due) =
            (self.live.position < history.end(), self.replay.position < self.first_live);
        let readiness = self.format.prepare(out, self.first_live, !is_live_due && !is_replay_due);
        if readiness != Readiness::Ready || !is_live_due && !is_replay_due {
            return readiness;
        }
        let (reader, end, checkpoint): (_, _, fn(Position) -> Checkpoint) = match is_live_due {
            true => (&mut self.live, Position::MAX, Checkpoint::Live),
            false => (&mut self.replay, self.first_live, Checkpoint::Replay),
        };
        let Ok(records) = reader.next_batch(history, end).await else { return Readiness::Waiting };
        for record in &records {
            self.format.record(out, record, !is_live_due);
            out.ordered.push_back(Outgoing::Checkpoint(checkpoint(record.position + 1)));
        }
        if records.is_empty() {
            out.ordered.push_back(Outgoing::Checkpoint(checkpoint(reader.position)));
        }
        Readiness::Busy
    }

    fn act_on(&mut self, happening: Happening) -> Result<(), String> {
        match happening {
            Happening::Reached(Checkpoint::Live(position)) => {
                self.live_acknowledged = position;
                self.commands.note_delivered(position);
            }
            Happening::Reached(Checkpoint::Replay(position)) => self.replay_acknowledged = position,
            Happening::Reached(Checkpoint::Resubscribed) => self.commands.release_checked(),
            Happening::Message(message, made) => {
                let commands = self.format.receive(&message)?;
                self.commands.take(message, commands, made, &mut self.connection.outbox);
            }
            // Once for each topic, since the report itself may be too large.
            Happening::TooLarge(topic)
                if self.too_large.len() < 100 && !self.too_large.contains(&topic) =>
            {
                let message = format!(
                    "messages for {topic} are larger than the broker takes, and are left out"
                );
                self.plant.announce(Event::new(EventKind::DataLoss, message).troubling(true));
                self.too_large.push(topic);
            }
            Happening::TooLarge(_) => {}
        }
        let is_replayed = self.replay_acknowledged >= self.first_live;
        self.plant.history.acknowledge(if is_replayed {
            self.live_acknowledged
        } else {
            self.replay_acknowledged
        });
        Ok(())
    }
}
