//! What the default schedule spends, computed by the daemon's own schedule code.

use std::time::Duration;

use crate::schedule::{Jitter, Pace};

const TRIALS: u32 = 10_000;

pub fn print() {
    let (pace, mut random) = (Pace::default(), fastrand::Rng::with_seed(1));
    println!("| ends after | requests | mean delay | longest delay | a day at 30/min, half used |");
    for (label, seconds) in [("20 s", 20), ("8 min", 480), ("2 h", 7200), ("20 h", 72_000)] {
        let ends = Duration::from_secs(seconds);
        let (mut requests, mut delay, mut longest) = (0, Duration::ZERO, Duration::ZERO);
        for _ in 0..TRIALS {
            let mut age = pace.first_check;
            requests += 1;
            while age < ends {
                age += pace.gap(age, false, Jitter(random.u8(..)));
                requests += 1;
            }
            delay += age - ends;
            longest = longest.max(age - ends);
        }
        let requests = f64::from(requests) / f64::from(TRIALS);
        let a_day = 30.0 * 1440.0 / 2.0 / requests;
        println!(
            "| {label} | {requests:.1} | {:.0} s | {:.0} s | {a_day:.0} |",
            (delay / TRIALS).as_secs_f64(),
            longest.as_secs_f64()
        );
    }
}
