//! `list`

use std::num::NonZeroUsize;

use super::{
    connect::connect,
    output::{Detail, Format, one_of, or_blank, rupiah, table, time},
};
use crate::{
    config::Settings,
    domain::{
        kind::Kind,
        status::{Review, Status},
    },
    store::reports::{self, Filter},
};

#[derive(clap::Args)]
pub struct Args {
    /// Only this status
    #[arg(long, value_parser = one_of::<Status>())]
    status: Option<Status>,
    /// Only this kind
    #[arg(long, value_parser = one_of::<Kind>())]
    kind: Option<Kind>,
    /// Only those flagged for review, for this reason if one is given
    #[arg(long, value_parser = one_of::<Review>(), value_name = "REASON")]
    review: Option<Option<Review>>,
    /// The most rows to print
    #[arg(long, default_value = "100", value_name = "N")]
    limit: NonZeroUsize,
    #[command(flatten)]
    format: Format,
}

pub async fn list(settings: &Settings, args: Args) -> anyhow::Result<()> {
    let filter = Filter {
        status: args.status,
        kind: args.kind,
        review: args.review,
        most: args.limit.get().saturating_add(1),
    };
    let mut rows = reports::list(&mut connect(settings).await?, &filter).await?;
    if rows.len() > args.limit.get() {
        rows.truncate(args.limit.get());
        eprintln!("Showing the newest {}; --limit shows more.", args.limit.get());
    }
    args.format.print(&rows.iter().map(Detail::from).collect::<Vec<_>>(), || {
        let lines = rows.iter().map(|row| {
            [
                row.id.0.to_string(),
                row.terms.kind.to_string(),
                row.terms.reference.clone(),
                rupiah(row.terms.amount),
                row.status.to_string(),
                or_blank(row.review),
                time(Some(row.created_at)),
            ]
        });
        if rows.is_empty() {
            "No transactions match.".into()
        } else {
            table(&[">ID", "KIND", "REFERENCE", ">AMOUNT", "STATUS", "REVIEW", "CREATED"], lines)
        }
    })
}
