//! Looks a few paid invoices up in their list, for a few requests.

use super::{Fault, Page, Request};
use crate::model::{
    channel::AccountChannel,
    entry::Entry,
    mapping::{SampleResult, SampleRow},
    reading::{Goal, Reading, Step},
};

/// For one reading of a list, so that a busy account leaves some for the others.
const MOST_PAGES: u32 = 4;

/// `rows` share the list, and the number if it is filtered by that. `fetch` is given a page's
/// number, and may decline. A row that the pages did not reach is left out of the result.
pub async fn look_up(
    channel: &AccountChannel,
    rows: Vec<SampleRow>,
    mut fetch: impl AsyncFnMut(&Request, u32) -> Option<Result<Page, Fault>>,
) -> Result<Vec<(SampleRow, SampleResult)>, Fault> {
    let from = rows.iter().map(|row| row.surroundings().from).min();
    let ends =
        rows.iter().map(|row| row.terms.expiry(row.created_at).map(|_| row.surroundings().to));
    let to = ends.collect::<Option<Vec<_>>>().into_iter().flatten().max();
    let (Some(first), Some(from)) = (rows.first(), from) else { return Ok(Vec::new()) };
    let mut reading = Reading::begin(Goal::Number { number: first.terms.number(), from, to }, from);
    let (mut entries, mut is_whole, mut reaches) = (Vec::<Entry>::new(), false, None);
    while reading.page <= MOST_PAGES {
        let Ok(request) = Request::page(channel, &reading.query()) else {
            return Ok(rows.into_iter().map(|row| (row, SampleResult::Unknown)).collect());
        };
        let Some(page) = fetch(&request, reading.page).await.transpose()? else { break };
        let summary = page.summary(None);
        reaches = summary.reaches;
        entries.extend(page.entries);
        match reading.after(&summary) {
            Step::Next(next) if !rows.iter().all(|row| row.by_entries(&entries).is_confirmed()) => {
                reading = next
            }
            step => {
                is_whole = matches!(step, Step::Done { .. });
                break;
            }
        }
    }
    let findings = rows.into_iter().map(|row| (row.by_entries(&entries), row));
    let known = findings.filter(|(finding, row)| {
        let is_read = is_whole || reaches.is_some_and(|at| at < row.window().from);
        is_read
            || matches!(
                finding,
                SampleResult::Confirmed { .. } | SampleResult::OutsideWindow { .. }
            )
    });
    Ok(known.map(|(finding, row)| (row, finding)).collect())
}
