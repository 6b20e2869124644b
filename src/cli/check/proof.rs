//! The proof of each source's mapping, as `check` makes and reports it.

use std::{cmp::Reverse, collections::BTreeMap};

use super::{
    findings::Findings,
    lookups::Lookups,
    sources::{Paid, subject},
};
use crate::{
    model::{
        kind::Kind,
        mapping::{self, ENOUGH, MappingStatus, SAMPLE, SampleResult, SampleRow},
    },
    singapay::Fault,
};

/// The newest paid rows of one kind in one source.
struct Group {
    source: usize,
    kind: Kind,
    untried: Vec<SampleRow>,
    tried: Vec<(SampleRow, SampleResult)>,
    fault: Option<Fault>,
}

impl Group {
    /// Each group gets one look, then those in doubt get enough for a verdict, and then all the
    /// rest. Invoices go first, for only they are expired on the strength of the mapping.
    fn urgency(&self) -> impl Ord + use<> {
        let (tried, is_other) = (self.tried.len(), !self.kind.is_invoice());
        let in_doubt = tried < ENOUGH && !self.tried.iter().any(|(_, finding)| finding.is_proof());
        match (tried, in_doubt) {
            (0, _) if self.fault.is_none() => (0, is_other, Reverse(0), 0),
            (1.., true) => (1, is_other, Reverse(tried), 0),
            _ => (2, self.fault.is_some(), Reverse(0), tried),
        }
    }
}

pub async fn check(
    findings: &mut Findings,
    mut lookups: Lookups<'_>,
    mut paid: Vec<Paid<'_>>,
) -> anyhow::Result<()> {
    paid.retain(|paid| paid.source.checks_mapping());
    let mut groups = Vec::new();
    for (source, Paid { rows, .. }) in paid.iter().enumerate() {
        let mut by_kind = BTreeMap::<Kind, Vec<_>>::new();
        for row in rows.iter().filter(|row| lookups.can_ask_about(row)) {
            let newest = by_kind.entry(row.terms.kind).or_default();
            newest.extend((newest.len() < SAMPLE).then(|| row.clone()));
        }
        groups.extend(by_kind.into_iter().map(|(kind, untried)| Group {
            source,
            kind,
            untried,
            tried: Vec::new(),
            fault: None,
        }));
    }

    while let Some(group) = (groups.iter_mut())
        .filter(|group| !group.untried.is_empty() && !lookups.is_spent())
        .min_by_key(|group| group.urgency())
    {
        match lookups.next(&mut group.untried).await {
            Ok(tried) => group.tried.extend(tried),
            Err(fault) => {
                let is_too_many = matches!(fault, Fault::RateLimited(_));
                group.fault = Some(fault);
                if is_too_many {
                    break;
                }
            }
        }
    }

    for (index, paid) in paid.iter().enumerate() {
        let Paid { source, converts_times, rows } = paid;
        let its = Vec::from_iter(groups.iter().filter(|group| group.source == index));
        if rows.is_empty() {
            findings.ok(&subject(source), "it has no paid row yet on which to test its mapping")?;
        }
        let all =
            Vec::from_iter(its.iter().flat_map(|group| &group.tried).map(|(_, it)| it.clone()));
        let whole = mapping::judge(&all, *converts_times);
        its.into_iter().try_for_each(|group| report(findings, paid, group, whole))?;
    }
    Ok(())
}

/// `whole` is the standing of all the source's kinds together.
fn report(
    findings: &mut Findings,
    paid: &Paid,
    group: &Group,
    whole: MappingStatus,
) -> anyhow::Result<()> {
    let (subject, Group { kind, tried, .. }) = (subject(paid.source), group);
    let own = Vec::from_iter(tried.iter().map(|(_, finding)| finding.clone()));
    let (count, confirmed) = (own.len(), own.iter().filter(|it| it.is_confirmed()).count());
    let tally = format!("Singapay confirms {confirmed} of {count} paid {kind} rows");
    let rows = |is_shown: fn(&SampleResult) -> bool| -> String {
        let shown = tried.iter().filter(|(_, finding)| is_shown(finding));
        shown.map(|(row, finding)| format!("\n      {}", row.with(finding))).collect()
    };
    if let Some(fault) = &group.fault {
        findings.warn(&subject, format!("a paid {kind} row could not be looked up: {fault}"))?;
    }
    match (mapping::judge(&own, paid.converts_times), whole) {
        _ if count == 0 && group.fault.is_some() => Ok(()),
        _ if count == 0 && kind.is_invoice() => findings.warn(
            &subject,
            format!(
                "its paid {kind} rows were not tested, for they lie too deep in Singapay's list; \
                 the daemon tests them before it writes an `expired`"
            ),
        ),
        _ if count == 0 => findings.ok(&subject, format!("its paid {kind} rows were not tested")),
        (MappingStatus::Contradicted(why), _)
        | (MappingStatus::Untested, MappingStatus::Contradicted(why)) => {
            let (fix, rows) = (why.fix(), rows(|_| true));
            findings.fail(
                &subject,
                format!("its mapping of {kind} is contradicted: {why}; {fix}{rows}"),
            )
        }
        _ if confirmed == count => findings.ok(&subject, tally),
        _ => findings.warn(
            &subject,
            format!(
                "{tally}. If the others are another gateway's, leave them out with `where`, or its \
                 unpaid rows will be expired; if another account's, set read.account_id{}",
                rows(|finding| !finding.is_confirmed())
            ),
        ),
    }
}
