//! Tables, JSON and the values in them.

use std::{
    fmt::Display,
    io::{self, Write},
    str::FromStr,
    time::Duration,
};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;
use strum::VariantNames;

use crate::model::{Time, money::Amount, transaction::Transaction, view::View, wib};

#[derive(clap::Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Format {
    pub fn print(self, json: &impl Serialize, text: impl FnOnce() -> String) -> anyhow::Result<()> {
        print(if self.json { inert(&serde_json::to_string_pretty(json)?) } else { text() })
    }
}

/// JSON allows some characters raw that a terminal would act on.
fn inert(json: &str) -> String {
    let mut safe = String::with_capacity(json.len());
    for c in json.chars() {
        match c {
            '\u{7f}'..='\u{9f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                safe += &format!("\\u{:04x}", u32::from(c))
            }
            _ => safe.push(c),
        }
    }
    safe
}

/// A reader that has gone away, as `head` does, is no error.
pub fn print(text: impl Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Parses one of an enum's words, which `--help` then lists.
pub fn one_of<T>() -> impl TypedValueParser<Value = T>
where
    T: VariantNames + FromStr<Err = strum::ParseError> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(T::VARIANTS).try_map(|word| word.parse())
}

/// A transaction with its polling, as `--json` prints it.
#[derive(Serialize)]
pub struct Detail<'a> {
    #[serde(flatten)]
    view: View<'a>,
    attempts: u32,
    last_checked_at: Option<Time>,
    next_check_at: Option<Time>,
    last_error: Option<&'a str>,
    write_owed: bool,
}

impl<'a> From<&'a Transaction> for Detail<'a> {
    fn from(row: &'a Transaction) -> Self {
        let polling = &row.polling;
        Self {
            view: row.view(),
            attempts: polling.attempts,
            last_checked_at: polling.last_checked_at,
            next_check_at: polling.next_check_at,
            last_error: polling.last_error.as_ref().map(|error| error.text.as_str()),
            write_owed: row.owes_write(),
        }
    }
}

/// A heading that starts with `>` is set to the right. With no headings there is no header.
pub fn table<const N: usize>(
    headings: &[&str],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    if !headings.is_empty() {
        table.set_header(headings.iter().map(|heading| heading.trim_start_matches('>')));
    }
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if headings.get(index).is_some_and(|heading| heading.starts_with('>')) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// Keeps letters of any script, and escapes what a terminal would act on or hide.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if "\"'\\".contains(c) { c.to_string() } else { c.escape_debug().to_string() })
        .collect()
}

pub fn or_blank(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

pub fn rupiah(amount: Option<Amount>) -> String {
    or_blank(amount.map(Amount::rupiah))
}

pub fn time(time: Option<Time>) -> String {
    or_blank(time.map(wib))
}

/// To its two largest units.
pub fn span(seconds: i64) -> String {
    let whole =
        humantime::format_duration(Duration::from_secs(seconds.max(0).unsigned_abs())).to_string();
    whole.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

/// How messages name a transaction.
pub fn name(row: &Transaction) -> String {
    format!("{} {}", row.terms.kind, printable(&row.terms.reference))
}
