//! How the rest of the gateway reaches the task that owns a line.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::{Counters, Device, WriteJob};
use crate::tag::{Tag, Value};
use crate::transport::{Port, SerialSettings};

pub const MAX_QUEUED_WRITES: usize = 1000;
const MAX_QUEUED_COMMANDS: usize = 16;

pub enum Command {
    Configure(Vec<Arc<Device>>),
    DialledIn(Port),
    TestRead { device: Arc<Device>, tag: Box<Tag>, reply: oneshot::Sender<Result<Value, String>> },
    Lease { holder: String, reply: oneshot::Sender<Result<Lease, LeaseRefusal>> },
}

/// Sole use of a line's port. If this is dropped instead of given back, the line opens the port anew.
pub struct Lease {
    pub port: Port,
    pub settings: Option<SerialSettings>,
    pub give_back: oneshot::Sender<Returned>,
    /// The port is dead, or the line is closing.
    pub revoked: CancellationToken,
}

pub struct Returned {
    pub port: Port,
    /// What the holder last set the port to.
    pub settings: Option<SerialSettings>,
}

pub enum LeaseRefusal {
    Held(String),
    Offline(String),
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct LineStatus {
    /// The part of the time in which the line is busy.
    pub load: f64,
    /// While overloaded: how many times longer than configured the scans take.
    pub slowdown: Option<f64>,
    pub counters: Counters,
}

#[derive(Clone)]
pub struct LineHandle {
    pub name: Arc<str>,
    pub commands: mpsc::Sender<Command>,
    pub(super) writes: mpsc::Sender<WriteJob>,
    pub status: Arc<Mutex<LineStatus>>,
    pub stop: CancellationToken,
    /// Held by the line while it writes, and by whoever must not cut a write short.
    write_lock: Arc<tokio::sync::Mutex<()>>,
}

/// What waits for a line.
pub struct LineInbox {
    commands: mpsc::Receiver<Command>,
    writes: mpsc::Receiver<WriteJob>,
    first_command: Option<Command>,
    first_write: Option<WriteJob>,
}

impl LineInbox {
    pub fn has_command(&self) -> bool {
        self.first_command.is_some() || !self.commands.is_empty()
    }

    pub fn has_write(&self) -> bool {
        self.first_write.is_some() || !self.writes.is_empty()
    }

    pub fn take_command(&mut self) -> Option<Command> {
        self.first_command.take().or_else(|| self.commands.try_recv().ok())
    }

    pub fn take_write(&mut self) -> Option<WriteJob> {
        self.first_write.take().or_else(|| self.writes.try_recv().ok())
    }

    /// Waits until a command or a write is there, of a kind that was not. Cancel-safe.
    pub async fn arrival(&mut self) {
        tokio::select! {
            Some(command) = self.commands.recv(), if self.first_command.is_none() => {
                self.first_command = Some(command);
            }
            Some(job) = self.writes.recv(), if self.first_write.is_none() => {
                self.first_write = Some(job);
            }
            else => std::future::pending().await,
        }
    }
}

impl LineHandle {
    pub fn new(name: String) -> (Self, LineInbox) {
        let (commands, command_inbox) = mpsc::channel(MAX_QUEUED_COMMANDS);
        let (writes, write_inbox) = mpsc::channel(MAX_QUEUED_WRITES);
        let handle = Self {
            name: name.into(),
            commands,
            writes,
            status: Arc::default(),
            stop: CancellationToken::new(),
            write_lock: Arc::default(),
        };
        let inbox = LineInbox {
            commands: command_inbox,
            writes: write_inbox,
            first_command: None,
            first_write: None,
        };
        (handle, inbox)
    }

    /// Waits for the writes that have begun. No other begins until the guard is dropped; reads go on.
    pub async fn hold_writes(&self) -> OwnedMutexGuard<()> {
        self.write_lock.clone().lock_owned().await
    }

    /// For the line itself. None while writes are held.
    pub fn begin_writes(&self) -> Option<OwnedMutexGuard<()>> {
        self.write_lock.clone().try_lock_owned().ok()
    }

    pub fn writes_are_held(&self) -> bool {
        self.write_lock.try_lock().is_err()
    }

    /// Sends a command that has a reply. None if the line has closed.
    pub async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.commands.send(command(reply)).await.ok()?;
        answer.await.ok()
    }
}
