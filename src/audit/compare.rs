//! Compares one kind on one account, some references at a time.
//!
//! Most references agree as our copies stand, and cost nothing more. The others are put aside. Their
//! rows are then read again from the merchant's table, and Singapay is asked what is needed.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    mem,
};

use super::{
    copy::Copier,
    inquiries::Inquirer,
    lists::List,
    rules::{Asked, Class, Coverage, Line, OrderKey, OrderRecord, Want, lines},
    running::Running,
    scope::Scope,
    store::{
        entries::{self, Under},
        orders::Orders,
        readings::{self, Ask},
    },
};
use crate::model::{Time, channel::AccountChannel, margins::WRONG_ZONE, span::Span};

const AT_ONCE: usize = 500;
/// The merchant's table is searched once for each this many references.
const BLOCK: usize = 25_000;
/// An answer can call for another question, but not for long.
const ROUNDS: usize = 5;

/// Which orders a run compares, and with what.
pub struct Selection<'a> {
    pub scope: &'a Scope,
    pub made: Span,
    /// Other orders and payments on an invoice's number are taken from then on.
    pub near_since: Time,
    /// See `orders::repeats`.
    pub repeats: HashMap<(String, String), OrderKey>,
}

pub struct Comparison<'a, 'b> {
    run: &'a Running<'a>,
    channel: &'b AccountChannel,
    list: Option<&'b mut List<'a>>,
    no_list: Coverage<'a>,
    selection: &'b Selection<'b>,
    copier: &'b mut Copier<'a>,
    pub inquirer: Inquirer<'b>,
    /// The last reference of the last block. `None` once there are no more.
    after: Option<String>,
    /// The references of the block that have had no look yet...
    unseen: Vec<String>,
    put_aside: PutAside,
    /// ...and those that are ready for a closer one.
    doubtful: Vec<String>,
    has_ended: bool,
}

#[derive(Default)]
struct PutAside {
    references: Vec<String>,
    /// The sources and keys of their orders.
    rows: Vec<(String, String)>,
    /// Ids in another kind's list, which an order that is not in our copy may name.
    unclaimed: Vec<String>,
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
        selection: &'b Selection<'b>,
        copier: &'b mut Copier<'a>,
    ) -> Self {
        Self {
            run,
            channel,
            list,
            no_list: run.knowing_nothing(channel.kind),
            selection,
            copier,
            inquirer: Inquirer::new(run, channel),
            after: Some(String::new()),
            unseen: Vec::new(),
            put_aside: PutAside::default(),
            doubtful: Vec::new(),
            has_ended: false,
        }
    }

    fn known(&self) -> &Coverage<'a> {
        self.list.as_ref().map_or(&self.no_list, |list| &list.known)
    }

    fn is_read(&self) -> bool {
        !self.channel.kind.is_listed() || self.known().whole.first_gap(self.run.so_far()).is_none()
    }

    /// The next lines that concern the run, each with whether nothing more had to be asked about it.
    pub async fn next(&mut self) -> sqlx::Result<Option<Vec<(Line, bool)>>> {
        self.run.tell(format!("comparing {} of {}", self.channel.kind, self.channel.account));
        let some = |all: &mut Vec<String>| Vec::from_iter(all.drain(..AT_ONCE.min(all.len())));
        let weighed = if !self.unseen.is_empty() {
            let references = some(&mut self.unseen);
            self.take_a_first_look(&references).await?
        } else if !self.doubtful.is_empty() {
            let references = some(&mut self.doubtful);
            self.take_a_close_look(&references).await?
        } else if let Some(after) = self.after.take() {
            self.unseen = self.next_block(&after).await?;
            self.after = self.unseen.get(BLOCK - 1).cloned();
            Vec::new()
        } else if !mem::replace(&mut self.has_ended, true) {
            // Entries that bear no reference go last, when inquiries have named all that they can.
            self.take_a_close_look(&[String::new()]).await?
        } else {
            return Ok(None);
        };
        let is_read = self.is_read();
        let is_sure = |line: &Line| match &line.entry {
            Some(entry) if entry.reference.is_empty() => is_read && self.inquirer.miss.is_none(),
            entry => is_read || entry.is_some() && !line.kind.is_invoice(),
        };
        let weighed = weighed.into_iter().filter(|it| self.is_reported(&it.line));
        let checked = weighed.map(|Weighed { line, want, .. }| {
            let is_checked = want.is_none() && is_sure(&line);
            (line, is_checked)
        });
        Ok(Some(checked.collect()))
    }

    /// An entry with no order counts under its own list's kind.
    fn is_reported(&self, line: &Line) -> bool {
        line.concerns(self.run.days)
            && (line.order.is_some() || line.kind.list_kind() == Some(line.kind))
    }

    async fn next_block(&self, after: &str) -> sqlx::Result<Vec<String>> {
        let (Running { auditor, days, .. }, made) = (self.run, self.selection.made);
        let orders = Orders::of(self.channel, &auditor.default_account);
        let find =
            async |conn: &mut _| orders.references(conn, made, days.span(), after, BLOCK).await;
        auditor.db.run(find).await
    }

    /// Returns the lines of the references that need no closer look.
    async fn take_a_first_look(&mut self, references: &[String]) -> sqlx::Result<Vec<Weighed>> {
        let mut settled = Vec::new();
        for (reference, lines) in self.weigh(references).await? {
            let is_suspect = |line: &Line| {
                self.is_reported(line) && matches!(self.run.class(line), Class::Finding(_))
            };
            if lines
                .iter()
                .any(|it| it.want.is_some() || is_suspect(&it.line) || is_replay(&it.line))
            {
                let orders =
                    lines.iter().filter_map(|it| it.line.order.as_ref()?.key.merchant_row());
                let rows = Vec::from_iter(orders.map(|(source, key)| (source.into(), key.into())));
                self.put_aside.rows.extend(rows);
                self.put_aside.references.push(reference);
            } else if lines.iter().any(|it| self.is_reported(&it.line)) {
                settled.extend(lines);
            } else if self.channel.kind.list_kind() != Some(self.channel.kind) {
                self.put_aside.unclaimed.push(reference);
            }
        }
        if self.unseen.is_empty() {
            let PutAside { references, rows, unclaimed } = mem::take(&mut self.put_aside);
            let changed = self.copier.look_up(&[&references[..], &unclaimed].concat()).await?;
            self.copier.note_outside(&rows).await?;
            self.doubtful = references;
            self.doubtful.extend(unclaimed.into_iter().filter(|it| changed.contains(it)));
        }
        Ok(settled)
    }

    async fn take_a_close_look(&mut self, references: &[String]) -> sqlx::Result<Vec<Weighed>> {
        let mut round = 0;
        loop {
            let lines = Vec::from_iter(self.weigh(references).await?.into_values().flatten());
            round += 1;
            if round > ROUNDS || !self.is_read() || !self.ask(&lines).await? {
                return Ok(lines);
            }
        }
    }

    /// How `audit_asks` knows a reference. A number is asked about for some days only.
    fn ask_key(&self, reference: &str) -> String {
        match self.channel.kind.is_invoice() {
            true => format!("{reference} {}", self.run.days),
            false => reference.into(),
        }
    }

    /// Of an invoice's entries, those near the days or since its oldest order. Of those that bear no
    /// reference, those of the days.
    fn entries_for<'r>(&self, references: &'r [String], orders: &[OrderRecord]) -> Under<'r> {
        let (kind, days, near) =
            (self.channel.kind, self.run.days.span(), self.selection.near_since);
        let mut oldest = HashMap::<&str, Time>::new();
        for order in orders {
            let since = oldest.entry(&order.reference).or_insert(near);
            *since = (*since).min(order.window().from - WRONG_ZONE);
        }
        let since = references.iter().map(|reference| match reference.as_str() {
            "" => Some(days.from),
            reference => kind.is_invoice().then(|| oldest.get(reference).copied().unwrap_or(near)),
        });
        Under {
            references,
            since: since.collect(),
            until: (references == [""]).then_some(days.to),
            claimed_by: kind.listed_with().filter(|it| self.selection.scope.kinds.contains(it)),
        }
    }

    /// By reference.
    async fn weigh(&self, references: &[String]) -> sqlx::Result<BTreeMap<String, Vec<Weighed>>> {
        let (Running { auditor, turn, .. }, channel) = (self.run, self.channel);
        let (default, since) = (&auditor.default_account, self.selection.near_since);
        let keys = Vec::from_iter(references.iter().map(|it| self.ask_key(it)));
        let read = auditor.db.in_one_snapshot(async |conn| {
            let orders = Orders::of(channel, default).under(conn, references, since).await?;
            let entries =
                entries::under(conn, channel, default, self.entries_for(references, &orders))
                    .await?;
            Ok((orders, entries, readings::asks(conn, channel, &keys).await?))
        });
        let (orders, entries, asks) = read.await?;
        let mut groups = BTreeMap::<String, (Vec<_>, Vec<_>)>::new();
        for mut order in orders {
            self.copier.apply_to(&mut order);
            groups.entry(order.reference.clone()).or_default().0.push(order);
        }
        for entry in entries {
            groups.entry(entry.reference.clone()).or_default().1.push(entry);
        }

        let weighed = groups.into_iter().map(|(reference, (orders, entries))| {
            let ask = asks.get(&self.ask_key(&reference));
            let asked = match ask {
                None | Some(Ask { failed: true, .. }) => Asked::Never,
                Some(Ask { at, .. }) if *at >= turn.lately => Asked::Lately,
                Some(Ask { at, .. }) => Asked::Earlier(*at),
            };
            let mut lines = lines(channel.kind, orders, entries, turn.began_at);
            lines.iter_mut().for_each(|line| line.repeats = self.repeated_by(line));
            let wants = self.known().wants(&lines, asked);
            let weighed = lines.into_iter().zip(wants).map(|(line, want)| Weighed {
                line,
                want: want
                    .filter(|want| self.list.as_ref().is_none_or(|list| list.can_learn(*want))),
                failed_at: ask.filter(|ask| ask.failed).map(|ask| ask.at),
            });
            (reference, weighed.collect())
        });
        Ok(weighed.collect())
    }

    fn repeated_by(&self, line: &Line) -> Option<OrderKey> {
        let repeats = Some(&self.selection.repeats).filter(|it| !it.is_empty())?;
        let order = line
            .booked()
            .filter(|order| line.payment().is_some_and(|it| it.figures.pay(order.amount)))?;
        repeats.get(&(order.key.name()?, order.reference.clone())).cloned()
    }

    /// Returns whether anything was asked.
    async fn ask(&mut self, lines: &[Weighed]) -> sqlx::Result<bool> {
        let (mut inquiries, mut spans, mut again) =
            (BTreeMap::new(), BTreeMap::<_, Span>::new(), BTreeSet::new());
        for weighed @ Weighed { line, want, .. } in lines {
            match *want {
                Some(Want::Inquiry) => _ = inquiries.insert(line.reference(), weighed),
                Some(Want::Entries(span)) => {
                    spans
                        .entry(line.reference())
                        .and_modify(|it| *it = it.hull(span))
                        .or_insert(span);
                }
                Some(Want::Again(at)) => _ = again.insert((at, line.reference())),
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
        if let Some(list) = self.list.as_deref_mut() {
            for reference in list.read_for(spans, again).await? {
                let key = self.ask_key(reference);
                let note =
                    async |conn: &mut _| readings::note_ask(conn, self.channel, &key, false).await;
                self.run.auditor.db.run(note).await?;
            }
        }
        Ok(is_news || self.run.asker.count.get() > asked_before)
    }
}

/// Whether its payment is much older than its order, so that an older order may name it too.
fn is_replay(line: &Line) -> bool {
    let (paid_at, order) = (line.payment().and_then(|payment| payment.at()), line.order.as_ref());
    paid_at.zip(order).is_some_and(|(at, order)| at + WRONG_ZONE < order.window().from)
}
