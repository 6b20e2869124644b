//! Prints every figure in `docs/performance.md`. Run it with `scripts/bench [SECTION]...`.
//! Memory and CPU are read from `/proc`, so it needs Linux.

mod accounts;
mod audit;
mod drain;
mod fairness;
mod growth;
mod invoices;
mod rest;
#[allow(dead_code, reason = "the daemon uses the rest")]
#[path = "../../src/model/schedule.rs"]
mod schedule;
mod sizing;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/it/support/mod.rs"]
mod support;

use std::{env, fs};

use support::{Process, Rig};

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let chosen: Vec<_> =
        env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let wanted = |section: &str| {
        let wanted = chosen.is_empty() || chosen.iter().any(|chosen| chosen == section);
        if wanted {
            println!("\n## {section}");
        }
        wanted
    };
    if wanted("drain") {
        drain::against_the_peer().await;
    }
    if wanted("backlog") {
        drain::a_million_pending().await;
    }
    if wanted("rest") {
        rest::measure().await;
    }
    if wanted("claims") {
        growth::claims().await;
    }
    if wanted("history") {
        growth::history().await;
    }
    if wanted("discovery") {
        growth::discovery().await;
    }
    if wanted("invoices") {
        invoices::many_open().await;
        invoices::a_long_history().await;
    }
    if wanted("fairness") {
        fairness::behind_everything().await;
    }
    if wanted("broken") {
        fairness::beside_broken_rows().await;
    }
    if wanted("held") {
        fairness::beside_held_callbacks().await;
    }
    if wanted("accounts") {
        accounts::delay_in_noticing().await;
    }
    if wanted("audit") {
        audit::a_busy_day().await;
    }
    if wanted("changes") {
        audit::the_look_for_changes().await;
    }
    if wanted("schedule") {
        sizing::print();
    }
}

fn lift_the_limit(rig: &mut Rig) {
    rig.set("singapay.rate_limit", "1000000/s");
    rig.set("singapay.max_in_flight", "128");
}

/// The most memory that the process has had resident, in MB.
fn peak_memory(process: &Process) -> f64 {
    peak_memory_of(process).unwrap()
}

/// `None` once it has ended.
fn peak_memory_of(process: &Process) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id())).ok()?;
    let kilobytes = status.split("VmHWM:").nth(1)?.split_whitespace().next()?;
    Some(kilobytes.parse::<f64>().ok()? * 1024.0 / 1e6)
}

/// CPU time of all threads, in seconds.
fn cpu(process: &Process) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let nanoseconds =
        threads.map(|thread| fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap());
    nanoseconds.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}

fn percentile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// The `micros` of each debug line of this event, in milliseconds.
fn timings(process: &Process, event: &str) -> Vec<f64> {
    process.events(event).iter().map(|line| line["micros"].as_f64().unwrap() / 1e3).collect()
}
