//! `[polling]` and `[polling.<kind>]`

use std::{collections::BTreeMap, ops::Index, time::Duration};

use config::{Map, Value};
use serde::Deserialize;
use strum::{VariantArray, VariantNames};

use super::{
    error::{SettingsError, refuse},
    load::typed,
    values::{List, Parsed, Span},
};
use crate::model::{kind::Kind, policy::Policy, status::Status};

/// A policy for every kind.
#[derive(Clone, Debug, PartialEq)]
pub struct Policies(BTreeMap<Kind, Policy>);

impl Index<Kind> for Policies {
    type Output = Policy;

    fn index(&self, kind: Kind) -> &Policy {
        &self.0[&kind]
    }
}

impl Policies {
    pub fn interval(&self, kind: Kind) -> Duration {
        self[kind].pace.interval()
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Section {
    first_check: Option<Parsed<Span>>,
    interval: Option<Parsed<Span>>,
    max_interval: Option<Parsed<Span>>,
    not_found_grace: Option<Parsed<Span>>,
    review_after: Option<Parsed<Span>>,
    recheck: Option<BTreeMap<String, List<Parsed<Span>>>>,
}

pub(super) fn resolve(mut table: Map<String, Value>) -> Result<Policies, SettingsError> {
    let overrides: Vec<_> = <Kind as VariantArray>::VARIANTS
        .iter()
        .map(|kind| (*kind, table.remove(<&str>::from(kind))))
        .collect();
    let is_table = |value: &Value| matches!(value.kind, config::ValueKind::Table(_));
    if let Some((name, _)) =
        table.iter().find(|(name, value)| *name != "recheck" && is_table(value))
    {
        let kinds = <Kind as VariantNames>::VARIANTS.join(", ");
        refuse!("polling.{name} is not a kind; the kinds are {kinds}");
    }
    let general = apply("polling", table.into(), &Policy::default())?;
    let policies = overrides.into_iter().map(|(kind, section)| {
        let base = general.for_kind(kind);
        let policy = match section {
            Some(section) => apply(&format!("polling.{kind}"), section, &base)?,
            None => base,
        };
        Ok((kind, policy))
    });
    policies.collect::<Result<_, _>>().map(Policies)
}

fn apply(name: &str, section: Value, base: &Policy) -> Result<Policy, SettingsError> {
    let section: Section = typed(name, section)?;
    let span = |span: Option<Parsed<Span>>| span.map(|span| span.0.0);
    let interval = span(section.interval);
    let Some(pace) =
        base.pace.with(span(section.first_check), interval, span(section.max_interval))
    else {
        let interval = humantime::format_duration(interval.unwrap_or_default());
        refuse!("{name}.interval is {interval}, but Singapay asks for 5s or more");
    };
    let recheck = section.recheck.map(|recheck| {
        let delays = recheck.into_iter().map(|(status, delays)| {
            let Some(status) = status.parse().ok().filter(|status: &Status| status.is_final())
            else {
                refuse!(
                    "{name}.recheck.{status} is not a final status: success, failed, cancelled, \
                     expired or refunded"
                );
            };
            let mut delays: Vec<Duration> = delays.0.into_iter().map(|delay| delay.0.0).collect();
            delays.sort();
            Ok((status, delays))
        });
        delays.collect::<Result<_, SettingsError>>()
    });
    Ok(Policy {
        pace,
        not_found_grace: span(section.not_found_grace).unwrap_or(base.not_found_grace),
        review_after: span(section.review_after).unwrap_or(base.review_after),
        recheck: recheck.transpose()?.unwrap_or_else(|| base.recheck.clone()),
    })
}
