//! Where log lines go, and in what form. A thread of its own writes them, so that a reader who has
//! stopped reading cannot stop the daemon.

use std::{
    io::{self, IsTerminal},
    sync::{Mutex, PoisonError, mpsc},
    thread,
    time::Duration,
};

use tracing::{error, level_filters::LevelFilter};
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{
    Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt,
};

use crate::config::{Log, LogFormat, LogLevel};

/// Lines past these are dropped, and counted.
const LINES_QUEUED: usize = 8192;

static QUEUE: Mutex<Option<Queue>> = Mutex::new(None);

struct Queue {
    failures: ErrorCounter,
    /// Reports of dropped lines that were dropped themselves, and are no loss.
    own_failures: usize,
    reported: usize,
    writer: WorkerGuard,
}

pub fn start_logging(settings: Log) {
    let level = match settings.level.0 {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    };
    // Only our own lines, at every level: libraries log headers, URLs and SQL notices.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let (queue, writer) =
        NonBlockingBuilder::default().buffered_lines_limit(LINES_QUEUED).finish(io::stderr());
    let failures = queue.error_counter();
    with_queue(|it| *it = Some(Queue { failures, own_failures: 0, reported: 0, writer }));
    let lines = fmt::layer().with_writer(queue).with_target(false).log_internal_errors(false);
    let lines = match settings.format.0 {
        LogFormat::Text => lines.boxed(),
        LogFormat::Auto if io::stderr().is_terminal() => lines.boxed(),
        LogFormat::Auto | LogFormat::Json => {
            lines.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
        }
    };
    tracing_subscriber::registry().with(ours).with(lines).init();

    // The default hook writes to stderr itself.
    std::panic::set_hook(Box::new(|panic| error!(event = "panicked", error = panic.to_string())));
    tokio::spawn(async {
        loop {
            tokio::time::sleep(Duration::from_secs(2)).await;
            with_queue(|queue| queue.as_mut().map(Queue::report));
        }
    });
}

/// Gives the lines that are queued a second to be written.
pub fn stop_logging() {
    let Some(mut queue) = with_queue(Option::take) else { return };
    if !queue.report() {
        // With no room in the queue, its `drop` would only complain on stdout.
        return std::mem::forget(queue.writer);
    }
    // It still may, and stdout may be the same pipe.
    let (done, wait) = mpsc::channel::<()>();
    thread::spawn(move || drop((queue.writer, done)));
    let _ = wait.recv_timeout(Duration::from_secs(2));
}

pub(super) fn dropped() -> u64 {
    with_queue(|queue| queue.as_ref().map_or(0, |queue| queue.dropped() as u64))
}

fn with_queue<T>(work: impl FnOnce(&mut Option<Queue>) -> T) -> T {
    work(&mut QUEUE.lock().unwrap_or_else(PoisonError::into_inner))
}

impl Queue {
    fn dropped(&self) -> usize {
        self.failures.dropped_lines() - self.own_failures
    }

    /// Returns whether every dropped line has now been reported.
    fn report(&mut self) -> bool {
        let dropped = self.dropped();
        if dropped > self.reported {
            error!(event = "logs_dropped", count = dropped - self.reported, "stderr was not read");
            if self.dropped() > dropped {
                self.own_failures += 1;
                return false;
            }
            self.reported = dropped;
        }
        true
    }
}
