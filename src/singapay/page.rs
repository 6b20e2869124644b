//! Reads one page of a list.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    iter::repeat_n,
};

use super::{
    envelope::{self, Fault},
    json::Object,
    record::read_record,
    reply::Reply,
};
use crate::model::{
    Time,
    description::{Description, StatusStyle, describe},
    entry::{Entry, EntryId, Number},
    kind::Kind,
    margins::UNDATED_ATTEMPT,
    reading::PageSummary,
    status::Status,
    text::Text,
};

#[derive(Debug)]
pub struct Page {
    pub entries: Vec<Entry>,
    /// Entries that name no VA number, link or id, and so can be nobody's.
    pub unreadable: usize,
    /// Whether more pages follow; `None` when the reply does not say.
    pub more: Option<bool>,
    /// How many there are in all, if it says.
    pub pages: Option<u64>,
    /// How many entries there are in all, if it says.
    pub total: Option<u64>,
}

impl Page {
    pub fn summary(&self, last_stored_at: Option<Time>) -> PageSummary {
        let hash = |id| BuildHasherDefault::<DefaultHasher>::new().hash_one(id);
        let ids = self.entries.iter().map(|entry| entry.record.report.singapay_id.as_ref());
        let ids =
            ids.map(|id| id.map(Text::as_str).map(hash)).chain(repeat_n(None, self.unreadable));
        PageSummary {
            more: self.more,
            mark: self.mark(),
            last_stored_at,
            reaches: self.reaches(),
            total: self.total,
            ids: ids.collect(),
        }
    }

    /// The earliest time on it, if every entry has one.
    pub fn earliest(&self) -> Option<Time> {
        self.entries.iter().map(|entry| entry.listed_at).min()?
    }

    fn mark(&self) -> String {
        let id = |entry: Option<&Entry>| entry.map_or(String::new(), |entry| entry.id.0.clone());
        format!("{} {} {}", self.entries.len(), id(self.entries.first()), id(self.entries.last()))
    }

    /// The latest time on the page's second half, if every entry there has one.
    fn reaches(&self) -> Option<Time> {
        let times: Option<Vec<_>> =
            self.entries[self.entries.len() / 2..].iter().map(|entry| entry.listed_at).collect();
        times?.into_iter().max()
    }
}

pub fn read_page(reply: &Reply, kind: Kind, asked: u32) -> Result<Page, Fault> {
    let unexpected = |what: &str| Fault::Unexpected(Text::new(what));
    let body = envelope::open(reply, describe(kind).absence)?;
    let items = body
        .get("data")
        .and_then(|data| data.array())
        .ok_or_else(|| unexpected("its data is not a list"))?;

    let paging = body
        .object("pagination")
        .or_else(|| body.object("meta")?.object("pagination"))
        .unwrap_or_default();
    let asked = u64::from(asked);
    if !items.is_empty()
        && paging.count(&["currentPage", "current_page"]).is_some_and(|page| page != asked)
    {
        return Err(unexpected("it is not the page that was asked for"));
    }
    // The size granted, which need not be the size asked for.
    let size = paging.count(&["perPage", "per_page"]).filter(|size| *size > 0);
    let total = paging.count(&["total"]);
    let pages = paging
        .count(&["totalPages", "total_pages", "last_page"])
        .or_else(|| Some(total?.div_ceil(size?)));
    let more = match (pages, items.is_empty()) {
        (Some(pages), true) if asked < pages => {
            return Err(unexpected("a page in the middle is empty"));
        }
        (_, true) => Some(false),
        (Some(pages), false) => Some(asked < pages),
        (None, false) => None,
    };

    let entries: Vec<_> =
        items.iter().filter_map(|item| read_entry(&item.object()?, kind)).collect();
    if entries.is_empty() && items.len() > 1 {
        return Err(unexpected("none of its entries can be read"));
    }
    Ok(Page { unreadable: items.len() - entries.len(), entries, more, pages, total })
}

fn read_entry(data: &Object, kind: Kind) -> Option<Entry> {
    // A list has a word for each status, a payout's too.
    let described = Description { status: StatusStyle::Word, ..describe(kind) };
    let list = described.list.as_ref()?;
    // Postgres stores no NUL and indexes no long text, so such a value matches no order of ours.
    let key = |field| {
        data.text(field).filter(|key| key.len() <= 1024).map(|key| key.replace('\0', "\u{fffd}"))
    };
    // One of Singapay's two manuals gives a listed payout no reference, and only its id.
    let unnamed = (list.is_for_audit && key(described.id).is_some()).then(String::new);
    let reference = Number::new(&key(described.reference).or(unnamed)?);
    let made_at = data.time(list.made);
    let listed_at = data.time(&[list.listed]).or(made_at);
    let mut record = read_record(data, &described);
    let id = match &record.report.singapay_id {
        Some(id) => id.to_string(),
        // Without an id it could be counted twice, so it may raise a doubt but settle nothing.
        None => {
            record.status = None;
            Text::new(format!("no id: {reference}")).to_string()
        }
    };
    let open_until = list.attempt_ends.filter(|_| record.status == Some(Status::Pending));
    let open_until = open_until
        .and_then(|field| data.time(&[field]).or(listed_at.map(|at| at + UNDATED_ATTEMPT)));
    Some(Entry {
        id: EntryId(id),
        reference,
        merchant_reference: list.merchant_reference.and_then(key),
        listed_at,
        made_at,
        open_until,
        record,
    })
}
