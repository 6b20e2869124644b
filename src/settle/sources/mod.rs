//! The merchant's tables: finding their rows, following them, and writing back or resending what
//! is owed.

mod discovery;
mod intake;
mod write_back;

use std::{rc::Rc, sync::Arc};

use anyhow::Context as _;
use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

pub use self::write_back::WriteBacks;
use self::{discovery::Discovery, intake::Intake};
use super::Committer;
use crate::{job::postgres::Postgres, observe::Health, source::Table};

pub struct Sources {
    pub db: Postgres,
    pub committer: Rc<Committer>,
    pub tables: Rc<[Table]>,
    pub health: Arc<Health>,
    pub stop: CancellationToken,
}

impl Sources {
    pub async fn run(self) {
        join_all(self.tables.iter().map(|table| self.discovery(table).run())).await;
    }

    pub async fn read_once(&self) -> anyhow::Result<()> {
        for table in self.tables.iter() {
            let read = self.discovery(table).read().await;
            read.with_context(|| format!("cannot read source {:?}", table.name))?;
        }
        Ok(())
    }

    fn discovery<'a>(&'a self, table: &'a Table) -> Discovery<'a> {
        let Self { db, committer, health, stop, .. } = self;
        Discovery::new(Intake { table, db, committer, health, stop, last_reading: None })
    }
}
