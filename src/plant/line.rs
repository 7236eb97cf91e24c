//! How the rest of the gateway reaches the task that owns a line.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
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
}

pub struct LineInbox {
    pub commands: mpsc::Receiver<Command>,
    pub writes: mpsc::Receiver<WriteJob>,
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
        };
        (handle, LineInbox { commands: command_inbox, writes: write_inbox })
    }

    /// Sends a command that has a reply. None if the line has closed.
    pub async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.commands.send(command(reply)).await.ok()?;
        answer.await.ok()
    }
}
