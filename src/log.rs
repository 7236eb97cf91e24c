//! A log that nobody reads never stalls the gateway. Lines that find no room are dropped and counted.
//!
//! Short commands write straight to standard error. Once `start_thread` has run, lines go through a
//! queue. tracing-appender is not used, since it limits lines and not bytes, and hides its thread.

use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::supervisor::{Running, Supervisor, endless};

/// As much again may be in the hands of the thread.
const MAX_QUEUED_BYTES: usize = 512 << 10;
/// At the exit, a reader that takes nothing for this long is not waited for.
const STALL_TIME: Duration = Duration::from_secs(2);
const MAX_FINISHING_TIME: Duration = Duration::from_secs(5);

static HAS_THREAD: AtomicBool = AtomicBool::new(false);
static QUEUE: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static QUEUED: Notify = Notify::const_new();
/// Is held while lines are written, which keeps them in order.
static OUTPUT: Mutex<Output> = Mutex::new(Output { reported_drops: 0, is_failing: false });
static WRITTEN_LINES: AtomicU64 = AtomicU64::new(0);
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

struct Output {
    reported_drops: u64,
    is_failing: bool,
}

/// Standard error. Each write must be whole lines.
pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, lines: &[u8]) -> std::io::Result<usize> {
        if !HAS_THREAD.load(Relaxed) {
            return std::io::stderr().write(lines);
        }
        let mut queue = QUEUE.lock();
        if queue.len() + lines.len() <= MAX_QUEUED_BYTES {
            queue.extend_from_slice(lines);
        } else {
            DROPPED_LINES.fetch_add(1, Relaxed);
        }
        drop(queue);
        QUEUED.notify_one();
        Ok(lines.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Relaxed)
}

/// From now on, neither a log line nor a panic's message waits for standard error.
pub fn start_thread(supervisor: &Supervisor) -> std::io::Result<Running> {
    let running = supervisor.part("the log").spawn_thread(endless(|| async {
        loop {
            write_queue();
            QUEUED.notified().await;
        }
    }))?;
    HAS_THREAD.store(true, Relaxed);
    std::panic::set_hook(Box::new(log_panic));
    Ok(running)
}

fn log_panic(panic: &std::panic::PanicHookInfo<'_>) {
    let mut text = panic.to_string().replace(char::is_control, " ");
    let backtrace = std::backtrace::Backtrace::capture();
    if backtrace.status() == std::backtrace::BacktraceStatus::Captured {
        text = format!("{text}\n{backtrace}");
    }
    if tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{text}");
    } else {
        let _ = Stderr.write_all(format!("{text}\n").as_bytes());
    }
}

/// Writes until the queue is empty, and says how many lines were dropped once there is room again.
fn write_queue() {
    let mut output = OUTPUT.lock();
    loop {
        let lines = std::mem::take(&mut *QUEUE.lock());
        let unreported = dropped_lines() - output.reported_drops;
        if unreported > 0 && !output.is_failing {
            output.reported_drops += unreported;
            tracing::error!("{unreported} log lines were dropped, since the log was not read");
        } else if lines.is_empty() {
            return;
        }
        for line in lines.split_inclusive(|&byte| byte == b'\n') {
            output.is_failing = std::io::stderr().write_all(line).is_err();
            let count = if output.is_failing { &DROPPED_LINES } else { &WRITTEN_LINES };
            count.fetch_add(1, Relaxed);
        }
    }
}

/// Writes what is queued and then `last_words`, as far as somebody reads them.
pub fn finish(last_words: &str) {
    if !HAS_THREAD.load(Relaxed) {
        let _ = std::io::stderr().write_all(last_words.as_bytes());
        return;
    }
    QUEUE.lock().extend_from_slice(last_words.as_bytes());
    // A thread of its own, since the log's thread may be the part that has failed.
    let (sender, finished) = std::sync::mpsc::channel::<()>();
    let _ = std::thread::Builder::new().spawn(move || {
        write_queue();
        drop(sender);
    });
    let started = Instant::now();
    while started.elapsed() < MAX_FINISHING_TIME {
        let written = WRITTEN_LINES.load(Relaxed);
        let is_done =
            finished.recv_timeout(STALL_TIME) != Err(std::sync::mpsc::RecvTimeoutError::Timeout);
        if is_done || WRITTEN_LINES.load(Relaxed) == written {
            return;
        }
    }
}
