//! Compares one kind on one account, some references at a time, and asks what is needed on the way.

use std::collections::{BTreeMap, HashMap};

use super::{
    inquiries::Inquirer,
    lists::List,
    rules::{Asked, DAY, Knowledge, Line, Want, pair},
    run::Running,
    store::{
        entries, orders,
        readings::{self, Ask},
    },
};
use crate::model::{Time, channel::AccountChannel, entry::Number, span::Span};

const AT_ONCE: usize = 500;
/// An answer can call for another question, but not for long.
const ROUNDS: usize = 5;
/// More suspects than this among `AT_ONCE` cost more requests than a day of their list.
const FEW: usize = 5;

pub struct Comparison<'a, 'b> {
    run: &'a Running<'a>,
    channel: &'b AccountChannel,
    list: Option<&'b mut List<'a>>,
    no_list: Knowledge,
    pub inquirer: Inquirer<'b>,
    /// The last reference so far. `None` once all have been compared.
    after: Option<String>,
}

pub struct Compared {
    pub line: Line,
    /// Nothing more had to be asked about it.
    pub is_checked: bool,
}

struct Weighed {
    line: Line,
    want: Option<Want>,
    failed_at: Option<Time>,
}

impl<'a, 'b> Comparison<'a, 'b> {
    pub fn new(
        run: &'a Running<'a>,
        channel: &'b AccountChannel,
        list: Option<&'b mut List<'a>>,
    ) -> Self {
        let no_list = run.knowing_nothing();
        Self {
            run,
            channel,
            list,
            no_list,
            inquirer: Inquirer::new(run, channel),
            after: Some(String::new()),
        }
    }

    fn known(&self) -> &Knowledge {
        self.list.as_ref().map_or(&self.no_list, |list| &list.known)
    }

    /// The next lines that concern the run's days.
    pub async fn next(&mut self) -> sqlx::Result<Option<Vec<Compared>>> {
        let (Running { auditor, turn, days, .. }, channel) = (self.run, self.channel);
        let Some(after) = self.after.take() else { return Ok(None) };
        self.run.tell(format!("comparing {} of {}", channel.kind, channel.account));
        let find =
            async |conn: &mut _| orders::references(conn, turn.id, channel, &after, AT_ONCE).await;
        let mut references = auditor.db.in_one_snapshot(find).await?;
        self.after = references.last().cloned();
        // Entries that bear no reference go last, when inquiries have named all that they can.
        references.extend(references.is_empty().then(String::new));

        let is_read =
            !channel.kind.is_listed() || self.known().whole.first_gap(days.span()).is_none();
        let mut lines = self.weigh(&references).await?;
        for _ in (0..ROUNDS).take_while(|_| is_read) {
            if !self.ask(&lines).await? {
                break;
            }
            lines = self.weigh(&references).await?;
        }
        let is_sure = |line: &Line| match &line.entry {
            Some(entry) if entry.reference.is_empty() => is_read && self.inquirer.miss.is_none(),
            entry => is_read || entry.is_some() && !line.kind.is_invoice(),
        };
        // An entry with no order counts under its own list's kind.
        let is_its = |line: &Line| line.order.is_some() || line.kind.list_kind() == Some(line.kind);
        let lines = lines.into_iter().filter(|it| it.line.concerns(*days) && is_its(&it.line));
        let compared = lines.map(|Weighed { line, want, .. }| Compared {
            is_checked: want.is_none() && is_sure(&line),
            line,
        });
        Ok(Some(compared.collect()))
    }

    /// How `audit_asks` knows a reference. A number is asked about for some days only.
    fn ask_key(&self, reference: &str) -> String {
        match self.channel.kind.is_invoice() {
            true => format!("{reference} {}", self.run.days),
            false => reference.into(),
        }
    }

    async fn weigh(&self, references: &[String]) -> sqlx::Result<Vec<Weighed>> {
        let (Running { auditor, turn, .. }, channel) = (self.run, self.channel);
        let keys = Vec::from_iter(references.iter().map(|it| self.ask_key(it)));
        let (orders, entries, asks) = (auditor.db)
            .in_one_snapshot(async |conn| {
                let near = if references == [""] { self.run.days.span() } else { self.run.near() };
                Ok((
                    orders::under(conn, turn.id, channel, references).await?,
                    entries::under(conn, turn.id, channel, references, near).await?,
                    readings::asks(conn, channel, &keys).await?,
                ))
            })
            .await?;
        let mut groups = BTreeMap::<String, (Vec<_>, Vec<_>)>::new();
        orders
            .into_iter()
            .for_each(|it| groups.entry(it.reference.clone()).or_default().0.push(it));
        entries
            .into_iter()
            .for_each(|it| groups.entry(it.reference.clone()).or_default().1.push(it));

        let mut weighed = Vec::new();
        for (reference, (orders, entries)) in groups {
            let ask = asks.get(&self.ask_key(&reference));
            let asked = match ask {
                None | Some(Ask { failed: true, .. }) => Asked::Never,
                Some(Ask { at, .. }) if *at >= turn.lately => Asked::Lately,
                Some(Ask { at, .. }) => Asked::Earlier(*at),
            };
            let (lines, failed_at) = (
                pair(channel.kind, orders, entries),
                ask.filter(|ask| ask.failed).map(|ask| ask.at),
            );
            let wants = self
                .known()
                .wants(&lines, asked)
                .into_iter()
                .map(|want| want.filter(|it| self.can_learn(*it)));
            weighed.extend(lines.into_iter().zip(wants).map(|(line, want)| Weighed {
                line,
                want,
                failed_at,
            }));
        }
        Ok(weighed)
    }

    /// A list that ignores the filter for one number would only repeat what has been read.
    fn can_learn(&self, want: Want) -> bool {
        match (want, &self.list) {
            (Want::Entries(span), Some(list)) if list.ignores_numbers && span.from < span.to => {
                list.known.whole.first_gap(span).is_some()
            }
            _ => true,
        }
    }

    /// Returns whether anything was asked.
    async fn ask(&mut self, lines: &[Weighed]) -> sqlx::Result<bool> {
        let (mut inquiries, mut spans) = (BTreeMap::new(), HashMap::<_, Span>::new());
        for weighed @ Weighed { line, want, .. } in lines {
            match *want {
                Some(Want::Inquiry) => _ = inquiries.insert(line.reference(), weighed),
                Some(Want::Entries(span)) => {
                    _ = spans
                        .entry(line.reference())
                        .and_modify(|it| *it = it.hull(span))
                        .or_insert(span)
                }
                None => {}
            }
        }
        // Those that have failed before go last, and take turns.
        let (mut inquiries, mut is_news) = (Vec::from_iter(inquiries.into_values()), false);
        inquiries.sort_by_key(|it| it.failed_at);
        for Weighed { line, failed_at, .. } in inquiries {
            is_news |= self.inquirer.ask(line, failed_at.is_some()).await?;
        }
        let asked_before = self.run.asker.count.get();
        self.read(spans).await?;
        Ok(is_news || self.run.asker.count.get() > asked_before)
    }

    async fn read(&mut self, spans: HashMap<&str, Span>) -> sqlx::Result<()> {
        let keys = HashMap::<_, _>::from_iter(spans.keys().map(|it| (*it, self.ask_key(it))));
        let (run, days) = (self.run, self.run.days.span());
        let Some(list) = self.list.as_deref_mut().filter(|_| !spans.is_empty()) else {
            return Ok(());
        };
        let adjacent = Span { from: days.from - DAY, to: days.to + DAY };
        let gaps = spans.values().filter_map(|span| {
            list.known.whole.first_gap(Span {
                from: span.from.max(adjacent.from),
                to: span.to.min(adjacent.to),
            })
        });
        let gaps = Vec::from_iter(gaps);
        let by_number = list.channel.kind.lists_by_number() && !list.ignores_numbers;
        if gaps.len() > if by_number { FEW } else { 1 } {
            // What these show may answer the rest.
            let hull = gaps.into_iter().reduce(Span::hull).unwrap_or(days);
            return list.read(hull, |known| &known.whole).await;
        }
        for (reference, span) in BTreeMap::from_iter(spans) {
            if !by_number || list.ignores_numbers {
                list.read(span, if span.from == span.to { |it| &it.fresh } else { |it| &it.whole })
                    .await?;
            } else if list.read_number(&Number::new(reference), span.hull(days)).await? {
                let note = async |conn: &mut _| {
                    readings::note_ask(conn, &list.channel, &keys[reference], false).await
                };
                run.auditor.db.run(note).await?;
            }
        }
        Ok(())
    }
}
