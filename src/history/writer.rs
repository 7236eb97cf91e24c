//! Opens the history file and keeps it: commits, retention, and recovery from a full disk or damage.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};

use super::notes::{NoteChange, Notes};
use super::progress::{Entry, Progress, recover};
use super::run::Run;
use super::segment::{Segment, SegmentInfo};
use super::store::{Commit, Contents, Store, StoreError};
use super::tail::{self, Tail};
use super::{History, Limits, Log, Position, SeriesNames};
use crate::supervisor::{Control, Part, Running, Supervisor};
use crate::time::Timestamp;

pub const FILE_NAME: &str = "history.redb";
const PROGRESS_NOTE: &str = "progress";
/// A clock that shows an earlier time has not been set, and says nothing about how long we were off.
const PLAUSIBLE_TIMES_FROM: Timestamp = Timestamp(1_700_000_000_000);
/// A disk that is full only briefly costs no data, since memory bridges the time.
const FULL_DISK_PATIENCE: Duration = Duration::from_secs(30);
/// How long the file stays at the size at which the disk was full.
const FULL_DISK_MEMORY: Duration = Duration::from_secs(600);
/// redb's own pages.
const FILE_OVERHEAD: u64 = 256 << 10;

/// What the files hold of the log.
#[derive(Default)]
struct Committed {
    is_initialised: bool,
    end: Position,
    /// With what is in the tail.
    tail_end: Position,
    series: usize,
    acknowledged: Option<Position>,
}

pub struct Writer {
    history: Arc<History>,
    path: PathBuf,
    _lock: File,
    tail: Tail,
    committed: Committed,
    age_at_start: Duration,
    /// Runs before this position come from the journal, and are as old as the last commit before the start.
    recovered: (Position, u64),
    /// The open run's first position, and when it was first seen to hold something.
    open_since: Option<(Position, Duration)>,
    failing_since: Option<Duration>,
    /// The size to stay under since the disk was full, and until when.
    squeezed: Option<(u64, Duration)>,
}

pub struct WriterThread {
    history: Arc<History>,
    part: Running,
}

impl WriterThread {
    /// Commits what is left, and closes the file.
    pub async fn stop(self) {
        let stopped = self.part.stop();
        self.history.log.lock().stopping = true;
        self.history.wake_writer.notify_one();
        stopped.await;
    }
}

struct Flusher {
    writer: Writer,
    started: Instant,
    last_flush: Instant,
}

impl Flusher {
    /// Blocks until a flush is due, and returns whether it is the last one.
    fn wait(&self) -> bool {
        let history = &self.writer.history;
        let mut log = history.log.lock();
        if !log.stopping {
            let due = self.last_flush + log.limits.commit_interval;
            history.wake_writer.wait_until(&mut log, due);
        }
        log.stopping
    }
}

impl Part for Flusher {
    async fn run(&mut self, _: &Control) -> anyhow::Result<()> {
        loop {
            let is_last = self.wait();
            self.last_flush = Instant::now();
            self.writer.flush(self.started.elapsed(), Timestamp::now());
            if is_last {
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
    }

    /// As after any error, the next flush opens the file again and repeats what was not committed.
    fn failed(&mut self) {
        self.writer.tail.follow(None);
        *self.writer.history.store.write() = None;
    }
}

impl Writer {
    pub fn open(folder: &Path, limits: Limits, now: Timestamp) -> anyhow::Result<Self> {
        let path = folder.join(FILE_NAME);
        let lock = std::fs::create_dir_all(folder)
            .and_then(|()| File::create(folder.join("history.lock")))
            .with_context(|| format!("cannot write to the data folder {}", folder.display()))?;
        if let Err(std::fs::TryLockError::WouldBlock) = lock.try_lock() {
            bail!(
                "another plcgate is using the data folder {}; give each its own gateway.data_dir",
                folder.display()
            );
        }
        let mut log = Log { limits, ..Log::default() };
        let mut contents = match Store::inspect(&path) {
            Ok(contents) => contents,
            Err(StoreError::Damaged(problem)) => {
                log.lose(
                    &set_aside(&path, &problem)
                        .context("cannot set the damaged history file aside")?,
                    None,
                );
                Contents::default()
            }
            Err(error) => {
                bail!("cannot use {}: {error}. The file is left as it is", path.display())
            }
        };

        let tail = Tail::new(folder);
        let newest = tail
            .read()
            .with_context(|| format!("cannot read {} in {}", tail::FILE_NAME, folder.display()))?;
        let last_commit = contents.notes.remove(PROGRESS_NOTE);
        log.notes = Notes::new(contents.notes);
        let progress = last_commit
            .and_then(|note| recover(&newest, &note, &mut contents.journal, &mut log.notes));
        let end = progress.as_ref().map_or(0, |progress| progress.end);
        let committed = Committed {
            is_initialised: progress.is_some(),
            end,
            tail_end: end,
            series: contents.series.len(),
            acknowledged: progress.as_ref().and_then(|progress| progress.acknowledged),
        };
        let Progress { age, wall_clock, .. } = progress.unwrap_or_default();
        let downtime = if wall_clock < PLAUSIBLE_TIMES_FROM {
            0
        } else {
            now.0.saturating_sub(wall_clock.0).max(0) as u64
        };
        log.segments = contents.segments.into();
        log.closed = contents.journal.into_iter().map(Arc::new).collect();
        log.open = Run::new(committed.end);
        log.series = SeriesNames(Arc::new(contents.series));
        log.acknowledged = committed.acknowledged;
        Ok(Self {
            history: Arc::new(History { log: log.into(), ..History::default() }),
            path,
            _lock: lock,
            tail,
            age_at_start: Duration::from_millis(age.saturating_add(downtime)),
            recovered: (committed.end, age),
            committed,
            open_since: None,
            failing_since: None,
            squeezed: None,
        })
    }

    pub fn history(&self) -> Arc<History> {
        self.history.clone()
    }

    pub fn spawn(mut self, supervisor: &Supervisor) -> std::io::Result<WriterThread> {
        let history = self.history();
        let started = Instant::now();
        self.flush(Duration::ZERO, Timestamp::now());
        let flusher = Flusher { writer: self, started, last_flush: started };
        let part = supervisor.part("the history").spawn_thread(flusher)?;
        Ok(WriterThread { history, part })
    }

    /// Commits what is new, if anything is. `running_for` counts from `open`.
    pub fn flush(&mut self, running_for: Duration, now: Timestamp) {
        let age = self.age_at_start + running_for;
        let Err(error) = self.commit(age, now) else {
            if self.failing_since.take().is_some() {
                tracing::info!("history: {} is written again", self.path.display());
                self.history.log.lock().problem = None;
            }
            return;
        };
        self.tail.follow(None);
        // After any error, redb must be opened anew.
        *self.history.store.write() = None;
        if let StoreError::Damaged(problem) = &error
            && let Ok(reason) = set_aside(&self.path, problem)
        {
            let mut log = self.history.log.lock();
            let samples = log.segments.drain(..).map(|segment| segment.samples).sum();
            log.lose(&reason, Some(samples));
            self.committed = Committed::default();
            return;
        }
        let problem = format!("cannot write {}: {error}", self.path.display());
        let mut log = self.history.log.lock();
        if log.problem.replace(problem.clone()).is_none() {
            log.lose(
                &format!(
                    "{problem}; new samples are held in memory, and a restart would lose them"
                ),
                Some(0),
            );
        }
        drop(log);
        let since = *self.failing_since.get_or_insert(age);
        let is_full = matches!(&error, StoreError::Io(e) if matches!(e.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded));
        if is_full && age - since >= FULL_DISK_PATIENCE {
            self.failing_since = Some(age);
            self.make_room(age);
        }
    }

    /// The oldest data gives way to the new, within the space that the file has already.
    fn make_room(&mut self, age: Duration) {
        let segments = self.history.log.lock().segments.clone();
        let dropped: Vec<_> = segments.iter().take(2.max(segments.len() / 32)).cloned().collect();
        if !dropped.is_empty()
            && self.write(&Commit { dropped_segments: &dropped, ..Commit::default() }).is_ok()
        {
            let mut log = self.history.log.lock();
            log.segments.drain(..dropped.len());
            log.lose(
                "the disk is full, so the oldest history was dropped early",
                Some(dropped.iter().map(|info| info.samples).sum()),
            );
            self.squeezed = Some((
                log.segments.iter().map(|info| info.disk_bytes).sum(),
                age + FULL_DISK_MEMORY,
            ));
        }
    }

    fn write(&self, commit: &Commit<'_>) -> Result<(), StoreError> {
        self.open_store()?;
        let result = self
            .history
            .store
            .read()
            .as_ref()
            .map_or(Ok(()), |store| store.commit(commit, !self.committed.is_initialised));
        result.inspect_err(|_| *self.history.store.write() = None)
    }

    fn open_store(&self) -> Result<(), StoreError> {
        if self.history.store.read().is_none() {
            let store = Store::open(&self.path).inspect_err(|_| {
                // Half a new file would be taken for a damaged one.
                if !self.committed.is_initialised {
                    let _ = std::fs::remove_file(&self.path);
                }
            })?;
            *self.history.store.write() = Some(store);
        }
        Ok(())
    }

    fn commit(&mut self, age: Duration, now: Timestamp) -> Result<(), StoreError> {
        self.open_store()?;
        let history = self.history.clone();
        self.close_old_run(&mut history.log.lock(), age);
        if self.extend_tail(age, now) {
            return Ok(());
        }
        let log = history.log.lock();
        let (closed, series, limits) = (log.closed.clone(), log.series.clone(), log.limits);
        let (journal_start, row_start) = (log.open.first, self.committed.end.max(log.open.first));
        let journal_row = Some((row_start, log.open.bytes_from(row_start).to_vec()))
            .filter(|(_, bytes)| !bytes.is_empty());
        let mut notes = log.notes.uncommitted(!self.committed.is_initialised);
        let progress = Progress::of(&log, age, now);
        drop(log);

        let closed_at =
            |run: &Run| if run.first < self.recovered.0 { self.recovered.1 } else { progress.age };
        let new_segments: Vec<_> =
            closed.iter().map(|run| Segment::of(run, closed_at(run))).collect();
        let dropped = self.expired(&history.log.lock(), &new_segments, age);
        let unsent = self.count_unsent(&dropped);
        notes.push(NoteChange { name: PROGRESS_NOTE.into(), content: Some(progress.encode()) });
        let commit = Commit {
            notes,
            new_series: (self.committed.series, &series.0[self.committed.series..]),
            new_segments: &new_segments,
            dropped_segments: &dropped,
            journal_start,
            journal_row,
        };
        self.write(&commit)?;

        self.tail.follow(Some(progress.encode()));
        self.committed = Committed {
            is_initialised: true,
            end: progress.end,
            tail_end: progress.end,
            series: series.0.len(),
            acknowledged: progress.acknowledged,
        };
        let log = &mut *history.log.lock();
        log.notes.mark_committed(&commit.notes);
        log.closed.retain(|run| run.first >= journal_start);
        log.segments.drain(..dropped.len());
        log.segments.extend(new_segments.into_iter().map(|segment| segment.info));
        if unsent > 0 {
            let limit = if dropped.iter().any(|info| is_too_old(info, &limits, age)) {
                "max_age"
            } else {
                "max_size"
            };
            log.lose(
                &format!("history.{limit} was reached before the MQTT broker had received the oldest data"),
                Some(unsent),
            );
        }
        Ok(())
    }

    /// Returns whether the disk is up to date without a commit.
    fn extend_tail(&mut self, age: Duration, now: Timestamp) -> bool {
        let log = self.history.log.lock();
        // A stopped gateway leaves everything in the one file.
        let is_routine = self.committed.is_initialised
            && !log.stopping
            && log.series.0.len() == self.committed.series
            && log.closed.is_empty()
            && self.expired(&log, &[], age).is_empty();
        if !is_routine {
            return false;
        }
        let entry = Entry {
            progress: Progress::of(&log, age, now),
            notes: log.notes.unsaved(),
            records: log.open.bytes_from(self.committed.tail_end),
        };
        if entry.records.is_empty()
            && entry.notes.is_empty()
            && entry.progress.acknowledged == self.committed.acknowledged
        {
            return true;
        }
        let bytes = entry.encode();
        let max_len = log.limits.run_bytes();
        let Entry { progress, notes, .. } = entry;
        drop(log);
        let is_written = self.tail.append(&bytes, max_len);
        if is_written {
            self.committed.tail_end = progress.end;
            self.committed.acknowledged = progress.acknowledged;
            self.history.log.lock().notes.mark_saved(&notes);
        }
        is_written
    }

    /// Only segments expire, so slow data must not stay in the open run for ever.
    fn close_old_run(&mut self, log: &mut Log, age: Duration) {
        match self.open_since {
            _ if log.open.size() == 0 => {}
            Some((first, since)) if first == log.open.first => {
                if age - since >= log.limits.max_age / 32 {
                    log.close_run();
                }
            }
            _ => self.open_since = Some((log.open.first, age)),
        }
    }

    fn expired(&self, log: &Log, new_segments: &[Segment], age: Duration) -> Vec<SegmentInfo> {
        let limits = &log.limits;
        // Room for the journal and the tail, for pages that wait to be reused, and for the gaps between pages.
        let reserve = FILE_OVERHEAD + 7 * limits.run_bytes() as u64 + limits.max_size / 32;
        let squeezed =
            self.squeezed.filter(|&(_, until)| age < until).map_or(u64::MAX, |(size, _)| size);
        let budget = limits.max_size.saturating_sub(reserve).min(squeezed);
        let mut size: u64 = log
            .segments
            .iter()
            .chain(new_segments.iter().map(|new| &new.info))
            .map(|info| info.disk_bytes)
            .sum();
        let must_go = |info: &&SegmentInfo| {
            let goes = size > budget || is_too_old(info, limits, age);
            size -= info.disk_bytes;
            goes
        };
        log.segments.iter().take_while(must_go).cloned().collect()
    }

    fn count_unsent(&self, dropped: &[SegmentInfo]) -> u64 {
        let log = self.history.log.lock();
        let Some(acknowledged) = log.acknowledged.filter(|_| log.has_consumer) else { return 0 };
        drop(log);
        let unsent = |info: &SegmentInfo| match info.first < acknowledged {
            true => self
                .history
                .load(info)
                .ok()
                .flatten()
                .map_or(info.samples, |run| run.samples_from(acknowledged)),
            false => info.samples,
        };
        dropped.iter().filter(|info| info.end > acknowledged && !info.is_damaged).map(unsent).sum()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        *self.history.store.write() = None;
    }
}

fn is_too_old(info: &SegmentInfo, limits: &Limits, age: Duration) -> bool {
    age.saturating_sub(Duration::from_millis(info.closed_at)) > limits.max_age
}

/// Returns the words for the event.
fn set_aside(path: &Path, problem: &str) -> std::io::Result<String> {
    let stamp = Timestamp::now().to_chrono().format("%Y%m%dT%H%M%S%3f");
    let names = (0..).map(|count| path.with_extension(format!("redb.damaged-{stamp}-{count}")));
    let aside = names.take(1000).find(|name| !name.exists()).ok_or(ErrorKind::AlreadyExists)?;
    std::fs::rename(path, &aside)?;
    Ok(format!(
        "the history file is damaged ({problem}); it was set aside as {}, and a new one started",
        aside.display()
    ))
}
