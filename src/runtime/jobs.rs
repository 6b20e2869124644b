//! Builds the jobs, and hands each one what it uses. No job imports this file.

use std::{cell::Cell, rc::Rc, sync::Arc};

use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio_util::sync::CancellationToken;

use super::{
    chores::Chores,
    summary::Summary,
    watch::{Clock, Outages, Patience, Stalls},
};
use crate::{
    audit::{Auditor, Daily},
    config::{Policies, Settings, Singapay},
    db::Connector,
    delivery::{
        callback::{App, Callbacks},
        handler::Handlers,
        webhooks::Webhooks,
    },
    gateway::{
        Gateway, SpareRequests,
        schedule::{InFlightLimit, Scheduler},
        store::claims::LeaseTerms,
    },
    job::{postgres::Postgres, signals::Wakeup},
    mapping::MappingChecker,
    model::stall::Work,
    observe::{Health, Metrics},
    polling::{
        dispatch::Dispatch,
        inquiry::Inquiries,
        lists::{Lists, Pages, Planner, Shortcut},
    },
    settle::{
        AnswerToStore, Batches, Committer, InvoiceFailures, Matcher, Matching, Outcomes,
        TheirOrders, WriteTurns,
        sources::{Sources, WriteBacks},
    },
    source::Table,
};

/// What starting up has prepared.
pub struct Prepared<'a> {
    pub settings: &'a Settings,
    pub singapay: &'a Singapay,
    pub tables: Rc<[Table]>,
    pub db: Postgres,
    pub connector: Rc<Connector>,
    pub gateway: Rc<Gateway>,
    pub requests: SpareRequests,
    pub in_flight: Rc<InFlightLimit>,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
}

pub struct Jobs {
    pub dispatch: Dispatch,
    pub matcher: Matcher,
    pub sources: Sources,
    pub write_backs: WriteBacks,
    pub webhooks: Webhooks,
    pub mapping: Rc<MappingChecker>,
    pub callbacks: Option<Rc<Callbacks>>,
    pub daily_audit: Option<Daily>,
    pub chores: Chores,
    pub summary: Summary,
    pub outages: Rc<Outages>,
    pub clock: Clock,
    pub stalls: Stalls,
    /// The channels on which Postgres says that there is work, and who is woken by each.
    pub wakeups: Vec<(&'static str, Wakeup)>,
}

struct Builder<'a> {
    with: &'a Prepared<'a>,
    policies: Rc<Policies>,
    committer: Rc<Committer>,
    failures: Rc<InvoiceFailures>,
    dispatcher: Wakeup,
    matcher: Wakeup,
}

/// Also returns what stores the answers, which must outlast the jobs.
pub fn build(
    with: &Prepared,
    app: Option<App>,
    handlers: Vec<(String, Option<Handlers>)>,
) -> (Jobs, Batches, UnboundedReceiver<AnswerToStore>) {
    let Prepared { settings, tables, db, health, metrics, stop, .. } = with;
    let builder = Builder::new(with);
    let (answers, inbox) = mpsc::unbounded_channel();
    let callbacks = app.map(|app| Rc::new(builder.callbacks(app)));
    let mut wakeups = vec![
        ("reconciler_wake", builder.dispatcher.clone()),
        ("reconciler_numbers", builder.matcher.clone()),
    ];
    wakeups.extend(callbacks.as_ref().map(|job| ("reconciler_events", job.wakeup.clone())));
    let outages = Rc::new(Outages::new(db.clone(), &with.connector, health.clone()));
    let jobs = Jobs {
        clock: Clock::new(db.clone(), builder.lease_terms()),
        stalls: builder.stalls(outages.clone(), callbacks.is_some()),
        outages,
        dispatch: builder.dispatch(answers),
        matcher: Matcher::new(builder.matching(), builder.matcher.clone()),
        sources: Sources {
            db: db.clone(),
            committer: builder.committer.clone(),
            tables: tables.clone(),
            health: health.clone(),
            stop: stop.clone(),
        },
        write_backs: WriteBacks {
            their_orders: builder.their_orders(),
            db: db.clone(),
            committer: builder.committer.clone(),
            tables: tables.clone(),
            health: health.clone(),
            stop: stop.clone(),
        },
        webhooks: Webhooks {
            their_orders: builder.their_orders(),
            db: db.clone(),
            committer: builder.committer.clone(),
            sources: handlers,
            keyring: with.gateway.keyring.clone(),
            default_account: settings.default_account.clone(),
            health: health.clone(),
            metrics: metrics.clone(),
            stop: stop.clone(),
        },
        mapping: builder.committer.mapping.clone(),
        daily_audit: settings.audit.daily_at.map(|at| {
            let requests = with.requests.clone();
            Daily { at, auditor: Auditor::new(settings, db, requests, tables.clone(), stop) }
        }),
        chores: Chores {
            db: db.clone(),
            default_account: settings.default_account.clone(),
            keep_finished: settings.keep_finished,
            health: health.clone(),
            stop: stop.clone(),
        },
        summary: Summary {
            db: db.clone(),
            keyring: with.gateway.keyring.clone(),
            rate_limit: settings.rate_limit.clone(),
            health: health.clone(),
            metrics: metrics.clone(),
            stop: stop.clone(),
        },
        callbacks,
        wakeups,
    };
    let batches = Batches {
        db: db.clone(),
        committer: builder.committer,
        in_flight: with.in_flight.clone(),
        dispatcher: builder.dispatcher,
        health: health.clone(),
    };
    (jobs, batches, inbox)
}

impl<'a> Builder<'a> {
    fn new(with: &'a Prepared<'a>) -> Self {
        let Prepared { settings, tables, db, gateway, requests, metrics, stop, .. } = with;
        let policies = Rc::new(settings.policies.clone());
        let dispatcher = gateway.dispatcher.clone();
        let mapping = Rc::new(MappingChecker {
            requests: requests.clone(),
            db: db.clone(),
            tables: tables.clone(),
            default_account: settings.default_account.clone(),
            dispatcher: dispatcher.clone(),
            metrics: metrics.clone(),
            stop: stop.clone(),
            proofs: Default::default(),
        });
        let committer = Rc::new(Committer {
            mapping,
            turns: WriteTurns::new(db.pool.clone(), tables),
            db: db.clone(),
            policies: policies.clone(),
            tables: tables.clone(),
            metrics: metrics.clone(),
        });
        let failures = Rc::new(InvoiceFailures {
            db: db.clone(),
            committer: committer.clone(),
            default_account: settings.default_account.clone(),
            stop: stop.clone(),
        });
        Self { with, policies, committer, failures, dispatcher, matcher: Wakeup::default() }
    }

    fn dispatch(&self, answers: mpsc::UnboundedSender<AnswerToStore>) -> Dispatch {
        let Prepared { settings, db, in_flight, health, metrics, stop, .. } = self.with;
        let gateway = self.with.gateway.clone();
        let inquiries = Inquiries {
            db: db.clone(),
            gateway: gateway.clone(),
            default_account: settings.default_account.clone(),
            resending: self.sources_where(|table| table.settings.may_resend()),
            dated: self.sources_where(|table| table.settings.read.created_at.is_some()),
            va_route: Cell::new(None),
            answers,
        };
        Dispatch {
            db: db.clone(),
            scheduler: Scheduler::new(
                db.queue.clone(),
                self.with.gateway.pacer.clone(),
                in_flight.clone(),
                self.lease_terms(),
                settings.default_account.clone(),
            ),
            in_flight: in_flight.clone(),
            keyring: self.with.gateway.keyring.clone(),
            inquiries: Rc::new(inquiries),
            lists: Rc::new(self.lists(gateway)),
            wakeup: self.dispatcher.clone(),
            health: health.clone(),
            metrics: metrics.clone(),
            stop: stop.clone(),
        }
    }

    fn lists(&self, gateway: Rc<Gateway>) -> Lists {
        let (db, default_account) = (&self.with.db, &self.with.settings.default_account);
        Lists {
            db: db.clone(),
            gateway,
            planner: Planner {
                db: db.clone(),
                policies: self.policies.clone(),
                default_account: default_account.clone(),
            },
            pages: Pages {
                db: db.clone(),
                failures: self.failures.clone(),
                policies: self.policies.clone(),
                default_account: default_account.clone(),
                matcher: self.matcher.clone(),
            },
            shortcut: Shortcut {
                db: db.clone(),
                committer: self.committer.clone(),
                policies: self.policies.clone(),
                default_account: default_account.clone(),
            },
            dispatcher: self.dispatcher.clone(),
        }
    }

    fn their_orders(&self) -> TheirOrders {
        let Prepared { db, tables, .. } = self.with;
        TheirOrders { db: db.clone(), committer: self.committer.clone(), tables: tables.clone() }
    }

    fn matching(&self) -> Matching {
        let Prepared { settings, db, health, stop, .. } = self.with;
        Matching {
            db: db.clone(),
            their_orders: self.their_orders(),
            outcomes: Outcomes {
                db: db.clone(),
                committer: self.committer.clone(),
                default_account: settings.default_account.clone(),
                dispatcher: self.dispatcher.clone(),
            },
            failures: self.failures.clone(),
            default_account: settings.default_account.clone(),
            health: health.clone(),
            stop: stop.clone(),
        }
    }

    fn stalls(&self, outages: Rc<Outages>, with_callbacks: bool) -> Stalls {
        let Prepared { settings, singapay, db, connector, in_flight, health, metrics, .. } =
            self.with;
        let mut watched = vec![Work::Checks, Work::Lists, Work::Matching];
        let live_sources = self.sources_where(|table| !table.dry_run);
        if !live_sources.is_empty() {
            watched.extend([Work::WriteBacks, Work::Webhooks]);
        }
        watched.extend(with_callbacks.then_some(Work::Callbacks));
        watched.extend(self.sources_where(|_| true).into_iter().map(Work::Source));
        Stalls {
            db: db.clone(),
            connector: connector.clone(),
            outages,
            keyring: self.with.gateway.keyring.clone(),
            in_flight: in_flight.clone(),
            watched,
            patience: Patience::new(singapay, settings.rate_limit.spacing()),
            terms: self.lease_terms(),
            default_account: settings.default_account.clone(),
            dry_runs: self.sources_where(|table| table.dry_run),
            live_sources,
            health: health.clone(),
            metrics: metrics.clone(),
        }
    }

    fn lease_terms(&self) -> LeaseTerms {
        self.with.gateway.pacer.lease_terms(self.with.singapay.timeout, self.policies.clone())
    }

    fn sources_where(&self, is_wanted: fn(&Table) -> bool) -> Vec<String> {
        let wanted = self.with.tables.iter().filter(|table| is_wanted(table));
        wanted.map(|table| table.name.clone()).collect()
    }

    fn callbacks(&self, app: App) -> Callbacks {
        let Prepared { db, health, metrics, stop, .. } = self.with;
        Callbacks {
            db: db.clone(),
            app: Rc::new(app).into(),
            released_at: Cell::default(),
            dry_runs: self.sources_where(|table| table.dry_run),
            wakeup: Wakeup::default(),
            health: health.clone(),
            metrics: metrics.clone(),
            stop: stop.clone(),
        }
    }
}
