//! What all connections share: the sessions and the subscription engine, behind one lock.

use std::collections::{HashMap, VecDeque};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use opcua_types::StatusCode;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::encode::Reply;
use super::refusal::{Refusal, RefusalLog};
use super::session::Session;
use super::space::{Space, TagIndex};
use super::subscriptions::{Engine, Millis, Moment, SessionId};
use super::{OpcUaServer, limits};
use crate::auth::{Role, random_bytes};
use crate::plant::Demand;
use crate::service::Current;

/// How a connection is told things from outside.
#[derive(Default)]
pub struct Signals {
    /// A publish request of it may have an answer.
    pub publish: Notify,
    pub evicted: CancellationToken,
    has_logged_in: AtomicBool,
}

impl Signals {
    pub fn has_logged_in(&self) -> bool {
        self.has_logged_in.load(Relaxed)
    }
}

struct Place {
    signals: Arc<Signals>,
    since: Instant,
    /// Publish requests that have been taken from a session, and how they are to be answered.
    faults: VecDeque<(Reply, StatusCode)>,
}

/// One of the limited places for connections. Dropping it parts the connection from its sessions.
pub struct Seat {
    /// Also the id of the connection's channel.
    pub id: u32,
    pub signals: Arc<Signals>,
    server: Arc<Server>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.server.lock().leave(self.id);
    }
}

pub struct State {
    places: HashMap<u32, Place>,
    last_connection: u32,
    pub sessions: Vec<Session>,
    pub engine: Engine,
    tags: TagIndex,
    /// When the clock's task will next look at the engine.
    pub alarm_clock: Millis,
    /// From before a session can make an item until the last session and item are gone.
    pub demand: Option<Demand>,
}

pub struct Server {
    pub current: Current<OpcUaServer>,
    pub refusals: RefusalLog,
    /// The engine has something to do earlier than was planned.
    pub rescheduled: Notify,
    epoch: Instant,
    private_key: Arc<Semaphore>,
    state: Mutex<State>,
}

impl Server {
    pub fn new(current: Current<OpcUaServer>) -> Arc<Self> {
        let state = State {
            places: HashMap::new(),
            last_connection: u32::from_le_bytes(random_bytes()),
            sessions: Vec::new(),
            engine: Engine::new(u32::from_le_bytes(random_bytes()) >> 2),
            tags: TagIndex::default(),
            alarm_clock: 0,
            demand: None,
        };
        Arc::new(Self {
            current,
            refusals: RefusalLog::default(),
            rescheduled: Notify::new(),
            epoch: Instant::now(),
            private_key: Arc::new(Semaphore::new(1)),
            state: Mutex::new(state),
        })
    }

    pub fn settings(&self) -> Arc<OpcUaServer> {
        self.current.borrow().clone()
    }

    pub fn anonymous_role(&self) -> Option<Role> {
        self.current.borrow().config.anonymous
    }

    pub fn space(&self) -> Space {
        Space::new(self.settings())
    }

    pub fn millis(&self, instant: Instant) -> Millis {
        instant.saturating_duration_since(self.epoch).as_millis() as Millis
    }

    pub fn instant(&self, millis: Millis) -> Instant {
        self.epoch + Duration::from_millis(millis)
    }

    pub fn lock(&self) -> Locked<'_> {
        Locked { state: self.state.lock(), server: self }
    }

    /// Runs RSA on one thread at a time, so that a flood of logins leaves a core to the polling.
    pub async fn with_private_key<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let turn = self.private_key.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work()
        });
        done.await.unwrap_or_else(|_| Err(StatusCode::BadInternalError.into()))
    }

    /// When all are taken, the oldest connection without a logged-in session makes way.
    pub fn take_seat(self: &Arc<Self>) -> Result<Seat, Refusal> {
        let mut state = self.lock();
        if state.places.len() >= limits::CONNECTIONS {
            let anonymous = self.anonymous_role();
            let is_in_use = |id| {
                let is_logged_in = |session: &Session| session.role(anonymous).is_some();
                state.sessions.iter().any(|it| it.connection == Some(id) && is_logged_in(it))
            };
            let idle = state.places.iter().filter(|(id, _)| !is_in_use(**id));
            let (&id, place) = idle.min_by_key(|(_, place)| place.since).ok_or_else(|| {
                Refusal::new(StatusCode::BadTcpServerTooBusy, "all connections are in use")
            })?;
            place.signals.evicted.cancel();
            state.leave(id);
        }
        let mut id = state.last_connection.wrapping_add(1);
        while id == 0 || state.places.contains_key(&id) {
            id = id.wrapping_add(1);
        }
        state.last_connection = id;
        let signals = Arc::new(Signals::default());
        let place =
            Place { signals: signals.clone(), since: Instant::now(), faults: VecDeque::new() };
        state.places.insert(id, place);
        Ok(Seat { id, signals, server: self.clone() })
    }
}

/// On release, it wakes whoever the engine has new work for.
pub struct Locked<'a> {
    state: MutexGuard<'a, State>,
    server: &'a Server,
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        for id in self.engine.take_woken() {
            let connection = self.session(id).and_then(|session| session.connection);
            if let Some(place) = connection.and_then(|id| self.places.get(&id)) {
                place.signals.publish.notify_one();
            }
        }
        if let Some(due) = self.engine.next_due().filter(|&due| due < self.alarm_clock) {
            self.alarm_clock = due;
            self.server.rescheduled.notify_one();
        }
    }
}

impl Locked<'_> {
    pub fn now(&self) -> Millis {
        self.server.millis(Instant::now())
    }

    /// Lets the engine see the plant as it is now.
    pub fn with_engine<T>(&mut self, work: impl FnOnce(&mut Engine, Moment<'_>) -> T) -> T {
        let now = self.now();
        let space = self.server.space();
        let State { engine, tags, .. } = &mut *self.state;
        work(engine, Moment { now, source: &tags.view(&space) })
    }

    pub fn session(&mut self, id: SessionId) -> Option<&mut Session> {
        self.sessions.iter_mut().find(|session| session.id == id)
    }

    /// When all are taken, the oldest that is not logged in makes way. Sessions whose clients are
    /// away do not count yet, or clients that come back together would push each other out.
    pub fn add_session(&mut self, session: Session) -> Result<(), Refusal> {
        let present = || self.sessions.iter().filter(|it| it.connection.is_some());
        if present().count() >= limits::SESSIONS {
            let anonymous = self.server.anonymous_role();
            let is_logged_in = |session: &Session| session.role(anonymous).is_some();
            let idle = present().filter(|it| !is_logged_in(it));
            let oldest = idle.min_by_key(|it| it.last_used).ok_or_else(|| {
                let cause = format!("{} sessions are open already", limits::SESSIONS);
                Refusal::new(StatusCode::BadTooManySessions, cause)
            })?;
            self.close_session(oldest.id, false);
        }
        if self.session(session.id).is_some() || self.engine.knows(session.id) {
            return Err(StatusCode::BadResourceUnavailable.into());
        }
        self.demand = Some(self.server.settings().plant.demand_all_changes());
        self.sessions.push(session);
        Ok(())
    }

    /// If this login is one too many, the session whose client has been away the longest makes way.
    pub fn note_login(&mut self, connection: u32) {
        if let Some(place) = self.places.get(&connection) {
            place.signals.has_logged_in.store(true, Relaxed);
        }
        while self.sessions.iter().filter(|it| it.user.is_some()).count() > limits::SESSIONS {
            let away = self.sessions.iter().filter(|it| it.connection.is_none());
            let Some(oldest) = away.min_by_key(|it| it.last_used) else { return };
            self.close_session(oldest.id, false);
        }
    }

    pub fn has_connection(&self, connection: u32) -> bool {
        self.places.contains_key(&connection)
    }

    /// Answers those publish requests of a session that `is_meant` picks, and returns their number.
    pub fn fail_requests(
        &mut self,
        id: SessionId,
        status: StatusCode,
        is_meant: impl Fn(&Reply) -> bool,
    ) -> usize {
        let withdrawn = self.engine.withdraw_requests(id, is_meant);
        let connection = self.session(id).and_then(|session| session.connection);
        if let Some(place) = connection.and_then(|id| self.places.get_mut(&id)) {
            place.faults.extend(withdrawn.iter().map(|reply| (*reply, status)));
            place.signals.publish.notify_one();
        }
        withdrawn.len()
    }

    pub fn next_fault(&mut self, connection: u32) -> Option<(Reply, StatusCode)> {
        self.places.get_mut(&connection)?.faults.pop_front()
    }

    pub fn close_session(&mut self, id: SessionId, deletes_subscriptions: bool) {
        self.fail_requests(id, StatusCode::BadSessionClosed, |_| true);
        self.sessions.retain(|session| session.id != id);
        let now = self.now();
        self.engine.end_session(id, deletes_subscriptions, now);
    }

    fn leave(&mut self, connection: u32) {
        let State { places, sessions, engine, .. } = &mut *self.state;
        places.remove(&connection);
        for session in sessions.iter_mut().filter(|session| session.connection == Some(connection))
        {
            session.connection = None;
            engine.withdraw_requests(session.id, |_| true);
        }
        // The first activation must come over the channel that made the session.
        sessions.retain(|session| session.connection.is_some() || session.user.is_some());
    }

    /// Deletes the subscriptions of users who have lost their rights.
    pub fn revoke(&mut self) {
        let anonymous = self.server.anonymous_role();
        self.engine.revoke(|user| user.role(anonymous).is_none());
    }

    pub fn close_timed_out_sessions(&mut self) {
        let is_over = |session: &&Session| session.last_used.elapsed() > session.timeout;
        let over: Vec<_> = self.sessions.iter().filter(is_over).map(|session| session.id).collect();
        over.into_iter().for_each(|id| self.close_session(id, false));
    }
}
