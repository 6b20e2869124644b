//! `migrate`

use super::output::print;
use crate::{
    config::Settings,
    store::{self, schema},
};

pub async fn migrate(settings: &Settings) -> anyhow::Result<()> {
    let mut conn = store::connect(&settings.database).await?;
    match schema::migrate(&mut conn).await? {
        0 => print("The schema `reconciler` was up to date already."),
        _ => print("The schema `reconciler` is now up to date."),
    }
}
