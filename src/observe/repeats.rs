//! Folds a repeated error into one line, and a count each minute.

use std::{
    collections::BTreeMap,
    sync::{Mutex, PoisonError},
};

/// Past this many different errors, the rest of an event's are counted together.
const MOST: usize = 50;

static REPEATS: Mutex<BTreeMap<(&str, String), u64>> = Mutex::new(BTreeMap::new());

/// Whether this error should be logged in full. If not, it has been counted.
pub fn is_first(event: &'static str, error: &str) -> bool {
    let mut repeats = REPEATS.lock().unwrap_or_else(PoisonError::into_inner);
    let mut key = (event, error.to_owned());
    if repeats.len() >= MOST && !repeats.contains_key(&key) {
        key.1 = "various errors".into();
    }
    *repeats.entry(key).and_modify(|count| *count += 1).or_default() == 0
}

/// Logs the counts. An error that has stopped is logged in full when it next occurs.
pub fn flush() {
    REPEATS.lock().unwrap_or_else(PoisonError::into_inner).retain(|(of, error), count| {
        let times = std::mem::take(count);
        if times > 0 {
            tracing::warn!(event = "repeated", of, error, times);
        }
        times > 0
    });
}

/// Logs `$error` under `$event`, unless it is a repeat.
macro_rules! log_once {
    ($level:ident, $event:literal, $error:expr $(, $($fields:tt)+)?) => {{
        let error = $error.to_string();
        if $crate::observe::repeats::is_first($event, &error) {
            tracing::$level!(event = $event, error $(, $($fields)+)?);
        }
    }};
}
pub(crate) use log_once;
