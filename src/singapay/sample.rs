//! Looks a few paid invoices up in their list, for a few requests.

use super::{Fault, Page, Request};
use crate::model::{
    channel::AccountChannel,
    entry::Entry,
    mapping::{SampleResult, SampleRow},
    reading::{Filter, Query},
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
    let number = rows.first().map(|row| row.terms.number());
    let from = rows.iter().map(|row| row.surroundings().from).min();
    let ends =
        rows.iter().map(|row| row.terms.expiry(row.created_at).map(|_| row.surroundings().to));
    let to = ends.collect::<Option<Vec<_>>>().into_iter().flatten().max();
    let (mut entries, mut is_whole, mut reaches) = (Vec::<Entry>::new(), false, None);
    for page in 1..=MOST_PAGES {
        let query = Query { number: number.as_ref(), filter: Filter::Listed, from, to, page };
        let Ok(request) = Request::page(channel, &query) else {
            return Ok(rows.into_iter().map(|row| (row, SampleResult::Unknown)).collect());
        };
        let Some(page) = fetch(&request, page).await.transpose()? else { break };
        reaches = page.summary(None).reaches;
        is_whole = page.more == Some(false) || reaches.is_some_and(|at| Some(at) < from);
        entries.extend(page.entries);
        if is_whole || rows.iter().all(|row| row.by_entries(&entries).is_confirmed()) {
            break;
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
