//! Copies the orders that a run needs, ours and every source's, whatever their word.

use std::time::Duration;

use super::{
    rules::{DAY, Gap, GapReason},
    run::Running,
    sample::Sample,
    store::orders::{self, Theirs},
};
use crate::{
    model::{channel::AccountChannel, source_link::MappedStatus, span::Span},
    source::{Pass, Scanner, Table},
};

const KEYS_AT_ONCE: usize = 500;

pub struct Books<'a> {
    run: &'a Running<'a>,
    scanners: Vec<Scanner<'a>>,
}

impl<'a> Books<'a> {
    pub fn new(run: &'a Running<'a>) -> Self {
        let scanners = run
            .auditor
            .tables
            .iter()
            .map(|table| Scanner::new(table, &run.auditor.db, run.turn.id.0));
        Self { run, scanners: scanners.collect() }
    }

    /// The kinds and accounts that orders have used lately.
    pub async fn channels(&mut self) -> sqlx::Result<Vec<AccountChannel>> {
        let (auditor, days) = (self.run.auditor, self.run.with_margin());
        let (span, default) =
            (Span { from: days.from - DAY * 90, to: self.run.near().to }, &auditor.default_account);
        let mut used =
            auditor.db.run(async |conn| orders::own_channels(conn, span, default).await).await?;
        for scanner in &mut self.scanners {
            let theirs = scanner.channels(span).await?.into_iter();
            used.extend(
                theirs.map(|(kind, account)| AccountChannel { kind, account: account.or(default) }),
            );
        }
        Ok(used)
    }

    /// Call it once the references that Singapay lists have been noted. Orders of `lead` before the
    /// days are taken too.
    pub async fn copy(mut self, lead: Duration) -> sqlx::Result<Vec<Gap>> {
        let Running { auditor, turn, days, .. } = self.run;
        let (db, default, near) = (&auditor.db, &auditor.default_account, self.run.near());
        let dated = Span { from: days.span().from - lead, to: days.span().to + Running::MARGIN };
        let mut gaps = Vec::new();
        self.run.tell("copying the orders");
        for (pass, span) in [
            (Pass::Dated, dated),
            (Pass::Related, near),
            (Pass::Missing, near),
            (Pass::Named, near),
        ] {
            db.run(async |conn| orders::add_ours(conn, turn.id, pass, span, default).await).await?;
            for scanner in &mut self.scanners {
                let (table, keys) = (scanner.table, scanner.keys(pass, span).await?);
                let copied = copy_rows(self.run, table, &keys).await?;
                if pass == Pass::Dated {
                    gaps.extend(copied.gaps(scanner));
                }
            }
        }
        db.run(async |conn| orders::prefer_theirs(conn, turn.id).await).await?;
        Ok(gaps)
    }
}

#[derive(Default)]
struct Copied {
    count: usize,
    /// These two are of the run's days.
    unreadable: Sample,
    /// Paid, with no reference.
    unsent: Sample,
}

impl Copied {
    fn gaps(self, Scanner { table, broken, .. }: &Scanner) -> impl Iterator<Item = Gap> {
        let Self { count, mut unreadable, unsent } = self;
        broken.iter().for_each(|key| unreadable.add(key));
        let detail = "it has no read.created_at, so only its rows that the daemon has tracked or \
            that Singapay lists are checked";
        let is_undated = table.settings.read.created_at.is_none();
        // A stray row is only named, but a day that is mostly unread is not clean.
        let makes_incomplete = unreadable.count() > count;
        let gaps = [
            is_undated.then(|| Gap::new(GapReason::SourceUndated, detail)),
            unreadable
                .gap(GapReason::RowsUnreadable, "rows that cannot be read, by key")
                .map(|gap| Gap { makes_incomplete, ..gap }),
            unsent.gap(GapReason::NoReference, "paid rows with no reference, by key"),
        ];
        gaps.into_iter().flatten().map(|gap| gap.of_source(&table.name))
    }
}

async fn copy_rows(run: &Running<'_>, table: &Table, keys: &[String]) -> sqlx::Result<Copied> {
    let (Running { auditor, turn, days, .. }, db) = (run, &run.auditor.db);
    let mut copied = Copied::default();
    for keys in keys.chunks(KEYS_AT_ONCE) {
        let (rows, _) = db.run(async |conn| table.rows(conn, keys).await).await?;
        let mut readable = Vec::new();
        for (key, row) in keys.iter().filter_map(|key| rows.get_key_value(key)) {
            match &row.terms {
                Ok(terms) => readable.push(Theirs::new(key, row, terms, &auditor.default_account)),
                Err(_) if row.created_at.is_some_and(|at| !days.holds(at)) => {}
                Err(_) if !row.is_unsent() => copied.unreadable.add(key),
                Err(_) if row.meaning == MappedStatus::Success => copied.unsent.add(key),
                Err(_) => {}
            }
        }
        copied.count += readable.len();
        db.run(async |conn| orders::add_theirs(conn, turn.id, &table.name, &readable).await)
            .await?;
    }
    Ok(copied)
}
