//! The task that owns a line, and chooses what goes next: a command, a write, or the read most due.

mod commands;
mod connection;
mod reading;
mod statistics;
mod writing;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::blocks::{BlockId, Blocks};
use super::schedule::{Schedule, Turn};
use crate::config::DeviceConfig;
use crate::driver::{self, Session};
use crate::plant::{Command, Counters, Device, LineHandle, LineInbox, Plant, WriteJob};
use crate::transport::{SerialSettings, Wire};
use reading::Scan;
use statistics::Meter;

const WRITES_IN_A_ROW: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Task {
    Block(BlockId),
    /// Ask for identity and mode, which also shows that the device is still there.
    Status,
    /// Connect if need be, and see whether the device answers.
    Probe,
}

/// A device's place on the line, and what to do for it.
type Key = (usize, Task);

struct Station {
    device: Arc<Device>,
    blocks: Blocks,
    polling: bool,
    identified: bool,
    status_failures: u32,
    counters: Counters,
}

impl Station {
    fn new(device: Arc<Device>) -> Self {
        let blocks = Blocks::new(device.config.clone());
        let counters = device.status().counters;
        Self { device, blocks, polling: false, identified: false, status_failures: 0, counters }
    }

    fn config(&self) -> &Arc<DeviceConfig> {
        &self.device.config
    }
}

struct Line {
    plant: Arc<Plant>,
    handle: LineHandle,
    commands: mpsc::Receiver<Command>,
    writes: mpsc::Receiver<WriteJob>,
    stations: Vec<Station>,
    session: Box<dyn Session>,
    wire: Option<Wire>,
    connection: connection::Record,
    /// The settings that the port is set to, and those that programming software may have left the PLC at.
    settings: Option<SerialSettings>,
    other_settings: Option<SerialSettings>,
    schedule: Schedule<Key>,
    scans: Vec<Scan>,
    /// A probe or status request that waits for the scans to finish.
    chore: Option<Key>,
    writes_in_a_row: u32,
    started: Instant,
    meter: Meter,
}

/// The task idles until it is sent `Command::Configure`, and ends when the handle's `stop` is cancelled.
pub fn spawn(plant: Arc<Plant>, name: String) -> (LineHandle, JoinHandle<()>) {
    let (handle, LineInbox { commands, writes }) = LineHandle::new(name);
    let line = Line {
        plant,
        handle: handle.clone(),
        commands,
        writes,
        stations: Vec::new(),
        session: driver::new_session([]),
        wire: None,
        connection: connection::Record::default(),
        settings: None,
        other_settings: None,
        schedule: Schedule::new(),
        scans: Vec::new(),
        chore: None,
        writes_in_a_row: 0,
        started: Instant::now(),
        meter: Meter::default(),
    };
    (handle, tokio::spawn(line.run()))
}

impl Line {
    /// A defect in one exchange must neither leave old values looking good nor end the line for good.
    async fn run(mut self) {
        while AssertUnwindSafe(self.work()).catch_unwind().await.is_err() {
            tracing::error!(
                "{}: an internal error interrupted the line, which starts over; please report this",
                self.handle.name
            );
            self.session =
                driver::new_session(self.stations.iter().map(|station| &station.config().driver));
            self.all_offline("an internal error interrupted the line");
        }
    }

    async fn work(&mut self) {
        while !self.handle.stop.is_cancelled() {
            self.publish_statistics();
            if !self.scans.iter().any(Scan::is_on_the_wire) {
                if let Ok(command) = self.commands.try_recv() {
                    self.obey(command).await;
                    continue;
                }
                if !self.is_turn_to_read()
                    && let Ok(job) = self.writes.try_recv()
                {
                    self.write(job).await;
                    continue;
                }
            }
            if !self.is_wanted_elsewhere() {
                self.start_due_work();
            }
            if !self.scans.is_empty() {
                self.advance_scans().await;
            } else if let Some((station, task)) = self.chore.take() {
                self.writes_in_a_row = 0;
                match task {
                    Task::Probe => self.probe(station).await,
                    _ => self.ask_status(station).await,
                }
            } else {
                self.idle().await;
            }
        }
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn is_turn_to_read(&self) -> bool {
        self.writes_in_a_row >= WRITES_IN_A_ROW && (!self.scans.is_empty() || self.has_due_work())
    }

    fn has_due_work(&self) -> bool {
        self.chore.is_some() || self.schedule.next_due().is_some_and(|due| due <= self.now())
    }

    fn is_wanted_elsewhere(&self) -> bool {
        !self.commands.is_empty() || !self.writes.is_empty() && !self.is_turn_to_read()
    }

    fn start_due_work(&mut self) {
        let owed_a_turn = self.is_turn_to_read();
        // A read-back that writes keep interrupting must not keep the schedule waiting.
        let has_room = |line: &Self| {
            line.scans.len() < line.session.jobs_in_flight()
                || owed_a_turn && !line.scans.iter().any(Scan::is_due)
        };
        while self.chore.is_none() && has_room(self) {
            let extra = if owed_a_turn { None } else { self.schedule.take_extra() };
            let turn = if extra.is_some() { Turn::Extra } else { Turn::Due };
            match extra.or_else(|| self.schedule.take_due(self.now())) {
                Some((station, Task::Block(block))) => self.start_scan(station, block, turn),
                Some(chore) => self.chore = Some(chore),
                None => break,
            }
        }
    }

    async fn idle(&mut self) {
        let since = self.now();
        let until = self.schedule.next_due().unwrap_or(Duration::MAX).min(self.meter.next_report());
        let wire = &mut self.wire;
        // Watching the port notices at once that it is gone, however slow the scans are.
        let watch_port = async {
            match wire {
                Some(wire) => wire.receive().await,
                None => std::future::pending().await,
            }
        };
        let (mut command, mut job, mut lost) = (None, None, None);
        tokio::select! {
            biased;
            () = self.handle.stop.cancelled() => {}
            received = self.commands.recv() => command = received,
            received = self.writes.recv() => job = received,
            () = tokio::time::sleep_until(self.started + until) => {}
            received = watch_port => lost = received.err(),
        }
        self.meter.idle += self.now() - since;
        if let Some(command) = command {
            self.obey(command).await;
        } else if let Some(job) = job {
            self.write(job).await;
        } else if let Some(error) = lost {
            self.lose_link(&error.into());
        }
    }

    /// Ends everything that is scheduled or under way for a station.
    fn stop_polling(&mut self, index: usize) {
        self.schedule.remove_where(|(station, _)| station == index);
        self.scans.retain(|scan| scan.station != index);
        self.chore.take_if(|(station, _)| *station == index);
        let station = &mut self.stations[index];
        station.polling = false;
        station.blocks.by_id.values_mut().for_each(|block| block.forget());
    }

    fn place_of(&self, device: &Arc<Device>) -> Option<usize> {
        self.stations.iter().position(|station| Arc::ptr_eq(&station.device, device))
    }
}
