//! The forecast in words, for `check` and `status`.

use super::output::span;
use crate::ops::forecast::{Demand, Forecast};

pub fn demand(forecast: &Forecast, pending: i64) -> String {
    let Forecast { rate_limit, requests_a_minute: Demand { rows, lists, probes }, .. } = forecast;
    let load = format!(
        "{pending} pending rows want about {} requests a minute ({rows} for single checks, {lists} \
         for lists, {probes} for probes), and rate_limit is {rate_limit}",
        rows + lists + probes
    );
    match (forecast.is_short, forecast.one_pass_seconds) {
        (false, _) => load,
        (true, 0) => format!("{load}; probes give way to any other work"),
        (true, pass) => format!(
            "{load}; one check of each takes {} or more. Raise singapay.rate_limit, or lengthen \
             polling.interval and max_interval",
            seconds(pass)
        ),
    }
}

pub fn waits(forecast: &Forecast) -> String {
    let (newest, any) = (forecast.newest_payment_seconds, forecast.any_payment_seconds);
    let payment = match any > newest {
        false => format!("a payment for a new invoice is seen within about {}", seconds(newest)),
        true => format!(
            "a payment is seen within about {}, or {} if it is for the newest invoice",
            seconds(any),
            seconds(newest)
        ),
    };
    format!(
        "{payment}; the newest transaction is checked within about {} of coming due",
        seconds(forecast.first_check_seconds)
    )
}

fn seconds(count: u64) -> String {
    span(count.try_into().unwrap_or(i64::MAX))
}
