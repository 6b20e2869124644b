//! The counters behind `/metrics` and the summary. Every label comes from an enum.

use std::time::Duration;

use prometheus::{
    Gauge, Histogram, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder, core::Collector, histogram_opts,
};
use strum::VariantArray;

use super::{
    gauges::{Gauges, Group},
    health::Health,
    logs,
};
use crate::{
    model::{
        delivery::{FailureKind, PostResult},
        kind::Kind,
        pause::Cause,
        rate::Rate,
        status::{Review, Status},
    },
    singapay::Fault,
};

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    request_seconds: Histogram,
    lag_seconds: Histogram,
    settled: IntCounterVec,
    flags: IntCounterVec,
    callbacks: IntCounterVec,
    webhooks: IntCounterVec,
    contradicted: IntGauge,
    pending: IntGaugeVec,
    due: IntGaugeVec,
    flagged: IntGaugeVec,
    oldest: IntGaugeVec,
    behind: IntGaugeVec,
    paused: IntGaugeVec,
    writes_owed: IntGauge,
    callbacks_waiting: IntGauge,
    findings_open: IntGauge,
    audit_age: IntGauge,
    database_up: IntGauge,
    stalled: IntGauge,
    logs_dropped: IntCounter,
}

/// This process's counts since it started.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub requests: u64,
    pub errors: u64,
    pub settled: u64,
}

fn registered<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<C>,
) -> prometheus::Result<C> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

impl Metrics {
    pub fn new(rate_limit: &Rate) -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("reconciler".into()), None)?;
        let counter = |name, help, labels: &[&str]| {
            registered(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let gauges = |name, help, label| {
            registered(&registry, IntGaugeVec::new(Opts::new(name, help), &[label]))
        };
        let gauge = |name: &str, help: &str| registered(&registry, IntGauge::new(name, help));
        let histogram = |name: &str, help: &str, buckets: &[f64]| {
            registered(
                &registry,
                Histogram::with_opts(histogram_opts!(name, help, buckets.to_vec())),
            )
        };
        registered(&registry, Gauge::new("rate_limit_per_second", "The fleet's request limit."))?
            .set(rate_limit.per_second());
        Ok(Self {
            requests: counter("requests_total", "Requests to Singapay.", &["route", "outcome"])?,
            request_seconds: histogram(
                "request_duration_seconds",
                "How long Singapay took to answer.",
                &[0.05, 0.25, 1.0, 2.5, 5.0, 15.0],
            )?,
            lag_seconds: histogram(
                "pickup_lag_seconds",
                "From coming due to being claimed.",
                &[0.1, 1.0, 5.0, 30.0, 120.0, 900.0, 3600.0],
            )?,
            settled: counter("settled_total", "Final statuses stored.", &["kind", "status"])?,
            flags: counter("flags_total", "Review flags raised.", &["reason"])?,
            callbacks: counter("callbacks_total", "Attempts to deliver a callback.", &["outcome"])?,
            webhooks: counter("webhooks_total", "Attempts to resend a webhook.", &["outcome"])?,
            contradicted: gauge(
                "mappings_contradicted",
                "Kinds of a source whose expiries are held.",
            )?,
            pending: gauges("pending", "Pending transactions.", "kind")?,
            due: gauges("due", "Transactions due for a check.", "kind")?,
            flagged: gauges("flagged", "Transactions that a person should look at.", "kind")?,
            oldest: gauges(
                "oldest_pending_seconds",
                "Age of the oldest pending transaction.",
                "kind",
            )?,
            behind: gauges(
                "behind_seconds",
                "How long the longest-due transaction has been due.",
                "kind",
            )?,
            paused: gauges("paused", "Pauses in force.", "cause")?,
            writes_owed: gauge(
                "writes_owed",
                "Write-backs not yet made, those of dry runs included.",
            )?,
            callbacks_waiting: gauge(
                "callbacks_waiting",
                "Events not yet accepted by the callback.",
            )?,
            findings_open: gauge("audit_findings_open", "Findings neither closed nor accepted.")?,
            audit_age: gauge("audit_age_seconds", "Since the newest day was audited whole.")?,
            database_up: gauge("database_up", "Whether Postgres answers, and takes writes.")?,
            stalled: gauge("stalled", "Whether work is due and none is being stored.")?,
            logs_dropped: registered(
                &registry,
                IntCounter::new("logs_dropped_total", "Log lines that nobody read in time."),
            )?,
            registry,
        })
    }

    /// `kind` is `None` for a token call.
    pub fn request(&self, kind: Option<Kind>, fault: Option<&Fault>, took: Duration) {
        self.requests
            .with_label_values(&[
                kind.map_or("token", <&str>::from),
                fault.map_or("ok", <&str>::from),
            ])
            .inc();
        self.request_seconds.observe(took.as_secs_f64());
    }

    pub fn picked_up(&self, lag: Duration) {
        self.lag_seconds.observe(lag.as_secs_f64());
    }

    pub fn settled(&self, kind: Kind, status: Status) {
        self.settled.with_label_values::<&str>(&[kind.into(), status.into()]).inc();
    }

    pub fn flag(&self, review: Review) {
        self.flags.with_label_values::<&str>(&[review.into()]).inc();
    }

    pub fn callback(&self, delivered: bool) {
        self.callbacks.with_label_values(&[if delivered { "delivered" } else { "failed" }]).inc();
    }

    pub fn webhook(&self, outcome: &PostResult) {
        let label = match outcome {
            PostResult::Accepted => "accepted",
            PostResult::Failed(failure) if failure.kind == FailureKind::Unanswered => "unanswered",
            PostResult::Failed(_) => "refused",
        };
        self.webhooks.with_label_values(&[label]).inc();
    }

    pub fn set_contradicted(&self, mappings: usize) {
        self.contradicted.set(mappings.try_into().unwrap_or(i64::MAX));
    }

    pub fn set_gauges(&self, overview: &Gauges) {
        for kind in Kind::VARIANTS {
            let groups = || overview.groups.iter().filter(|group| group.kind == *kind);
            let set = |gauges: &IntGaugeVec, value| {
                gauges.with_label_values::<&str>(&[kind.into()]).set(value)
            };
            let longest = |of: fn(&Group) -> Option<i64>| groups().filter_map(of).fold(0, i64::max);
            set(
                &self.pending,
                groups().filter(|group| !group.status.is_final()).map(|group| group.count).sum(),
            );
            set(&self.due, groups().map(|group| group.due).sum());
            set(&self.flagged, groups().map(|group| group.flagged).sum());
            set(&self.oldest, longest(|group| group.oldest_seconds));
            set(&self.behind, longest(|group| group.behind_seconds));
        }
        for cause in Cause::VARIANTS.iter().filter(|cause| **cause != Cause::TokenRefused) {
            let pauses = overview.pauses.iter().map(|active| i64::from(active == cause));
            self.paused.with_label_values::<&str>(&[cause.into()]).set(pauses.sum());
        }
        self.findings_open.set(overview.findings_open);
        self.audit_age.set(overview.audit_age_seconds.unwrap_or(0));
        self.writes_owed.set(overview.writes_owed);
        self.callbacks_waiting.set(overview.callbacks_waiting);
    }

    /// The one pause that is this process's own, and that the fleet's overview lacks.
    pub fn set_refused_tokens(&self, credentials: usize) {
        let gauge = self.paused.with_label_values::<&str>(&[Cause::TokenRefused.into()]);
        gauge.set(credentials.try_into().unwrap_or(i64::MAX));
    }

    pub fn totals(&self) -> Totals {
        let sum = |counters: &IntCounterVec, except: &[&str]| {
            let families = counters.collect();
            let counted = families.iter().flat_map(|family| family.get_metric());
            counted
                .filter(|metric| {
                    metric.get_label().iter().all(|label| !except.contains(&label.value()))
                })
                .map(|metric| metric.get_counter().get_value() as u64)
                .sum()
        };
        Totals {
            requests: sum(&self.requests, &[]),
            errors: sum(&self.requests, &["ok", "not_found"]),
            settled: sum(&self.settled, &[]),
        }
    }

    pub(super) fn render(&self, health: &Health) -> String {
        self.database_up.set(health.database_is_up().into());
        self.stalled.set(health.is_stalled().into());
        self.logs_dropped.inc_by(logs::dropped().saturating_sub(self.logs_dropped.get()));
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
