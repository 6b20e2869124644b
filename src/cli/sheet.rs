//! A spreadsheet, as `.xlsx` or `.csv`, in which text stays text and amounts are numbers.

use std::{
    io::Write,
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::Context;
use rust_decimal::prelude::ToPrimitive;
use rust_xlsxwriter::{Format, FormatAlign, Workbook};
use tempfile::NamedTempFile;

use super::output::{or_blank, printable};
use crate::model::{JAKARTA, Time, money::Amount};

/// A spreadsheet shows a longer number rounded, or with an exponent.
const DIGITS_KEPT: usize = 11;
/// A workbook counts days from 1900.
const EPOCH_IN_DAYS: f64 = 25_569.0;

#[derive(Clone)]
pub struct OutputFile {
    path: PathBuf,
    is_workbook: bool,
}

impl FromStr for OutputFile {
    type Err = &'static str;

    fn from_str(path: &str) -> Result<Self, Self::Err> {
        let extension = Path::new(path).extension().map(|it| it.to_ascii_lowercase());
        match extension.as_ref().and_then(|it| it.to_str()) {
            Some(it @ ("xlsx" | "csv")) => {
                Ok(Self { path: path.into(), is_workbook: it == "xlsx" })
            }
            _ => Err("its name must end in .xlsx or .csv"),
        }
    }
}

pub enum Cell {
    Text(String),
    /// One that starts with `>` is set to the right.
    Heading(&'static str),
    Amount(Option<Amount>),
    Count(u64),
    /// In Jakarta.
    Time(Option<Time>),
}

impl Cell {
    pub fn text(value: Option<impl ToString>) -> Self {
        Self::Text(or_blank(value))
    }
}

/// It takes its name only when it is finished, so that half a file is never taken for a whole one.
pub struct Book {
    path: PathBuf,
    file: NamedTempFile,
    body: Body,
}

enum Body {
    Workbook { workbook: Box<Workbook>, sheets: usize, row: u32 },
    Csv(Box<csv::Writer<std::fs::File>>),
}

impl Book {
    pub fn create(OutputFile { path, is_workbook }: OutputFile) -> anyhow::Result<Self> {
        let folder =
            path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let file =
            NamedTempFile::new_in(folder).map_err(|error| anyhow::anyhow!("{}", error.kind()));
        let mut file = file.with_context(|| format!("cannot write {}", path.display()))?;
        let body = if is_workbook {
            Body::Workbook { workbook: Box::default(), sheets: 0, row: 0 }
        } else {
            // Excel takes a file without this mark for one in the machine's code page.
            file.write_all("\u{feff}".as_bytes())?;
            Body::Csv(Box::new(csv::Writer::from_writer(file.as_file().try_clone()?)))
        };
        Ok(Self { path, file, body })
    }

    /// A CSV has room for one table only.
    pub fn has_sheets(&self) -> bool {
        matches!(self.body, Body::Workbook { .. })
    }

    /// Begins a sheet, with the width of each column in letters.
    pub fn sheet(
        &mut self,
        name: &str,
        widths: impl IntoIterator<Item = u8>,
    ) -> anyhow::Result<()> {
        if let Body::Workbook { workbook, sheets, row } = &mut self.body {
            let sheet = workbook.add_worksheet().set_name(name)?;
            sheet.set_landscape().set_print_fit_to_pages(1, 0);
            for (column, width) in (0..).zip(widths) {
                sheet.set_column_width(column, width)?;
            }
            (*sheets, *row) = (*sheets + 1, 0);
        }
        Ok(())
    }

    /// Begins a sheet that is one table.
    pub fn table(&mut self, name: &str, columns: &[(&'static str, u8)]) -> anyhow::Result<()> {
        self.sheet(name, columns.iter().map(|(_, width)| *width))?;
        if let Body::Workbook { workbook, sheets, .. } = &mut self.body {
            workbook.worksheet_from_index(*sheets - 1)?.set_freeze_panes(1, 0)?;
        }
        self.row(columns.iter().map(|(heading, _)| Cell::Heading(heading)))
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = Cell>) -> anyhow::Result<()> {
        match &mut self.body {
            Body::Csv(writer) => writer.write_record(cells.into_iter().map(|cell| match cell {
                Cell::Text(text) => inert(&printable(&text)),
                Cell::Heading(text) => text.trim_start_matches('>').into(),
                Cell::Amount(amount) => or_blank(amount),
                Cell::Count(count) => count.to_string(),
                Cell::Time(time) => {
                    or_blank(time.map(|it| it.with_timezone(&JAKARTA).format("%F %T")))
                }
            }))?,
            Body::Workbook { workbook, sheets, row } => {
                let sheet = workbook.worksheet_from_index(sheets.saturating_sub(1))?;
                let style = |code| Format::new().set_num_format(code);
                for (column, cell) in (0..).zip(cells) {
                    match cell {
                        Cell::Text(text) if text.is_empty() => continue,
                        Cell::Text(text) => sheet.write_string_with_format(
                            *row,
                            column,
                            printable(&text),
                            &style("@").set_indent(1),
                        ),
                        Cell::Heading(text) => {
                            let (text, format) = match text.strip_prefix('>') {
                                Some(text) => (text, Format::new().set_align(FormatAlign::Right)),
                                None => (text, Format::new().set_indent(1)),
                            };
                            sheet.write_string_with_format(*row, column, text, &format.set_bold())
                        }
                        Cell::Amount(amount) => match amount.and_then(|it| it.0.to_f64()) {
                            Some(amount) => sheet.write_number_with_format(
                                *row,
                                column,
                                amount,
                                &style("#,##0.00"),
                            ),
                            None => continue,
                        },
                        Cell::Time(None) => continue,
                        Cell::Time(Some(time)) => {
                            let seconds = time.timestamp() + i64::from(JAKARTA.local_minus_utc());
                            let days = EPOCH_IN_DAYS + seconds as f64 / 86_400.0;
                            sheet.write_number_with_format(
                                *row,
                                column,
                                days,
                                &style("yyyy-mm-dd hh:mm:ss \"WIB\""),
                            )
                        }
                        Cell::Count(count) => sheet.write_number(*row, column, count as f64),
                    }
                    .context("it does not fit in a workbook; write a .csv")?;
                }
                *row += 1;
            }
        }
        Ok(())
    }

    pub fn finish(self) -> anyhow::Result<()> {
        let Self { path, file, body } = self;
        let written = || {
            match body {
                Body::Workbook { mut workbook, .. } => workbook.save_to_writer(file.as_file())?,
                Body::Csv(mut writer) => writer.flush()?,
            }
            anyhow::Ok(file.persist(&path).map(drop).map_err(|refusal| refusal.error)?)
        };
        written().with_context(|| format!("cannot write {}", path.display()))
    }
}

/// A CSV cannot say that a cell is text. An apostrophe keeps a spreadsheet from running it, or from
/// rounding it. Where the decimal mark is a comma, a semicolon begins a cell too.
fn inert(text: &str) -> String {
    let cells = text.split(';').enumerate().map(|(index, cell)| {
        let is_formula = cell.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
        let is_plain =
            cell.len() <= DIGITS_KEPT && cell.parse::<u64>().is_ok_and(|it| it.to_string() == cell);
        let is_number = index == 0
            && !is_plain
            && cell
                .trim()
                .parse::<f64>()
                .is_ok_and(|_| cell.contains(|it: char| it.is_ascii_digit()));
        if is_formula || is_number { format!("'{cell}") } else { cell.into() }
    });
    Vec::from_iter(cells).join(";")
}

#[cfg(test)]
mod tests {
    use super::inert;

    #[test]
    fn only_what_a_spreadsheet_would_change_gets_an_apostrophe() {
        for text in ["INV-1", "42", "0", "nan", "a;b", ""] {
            assert_eq!(inert(text), text);
        }
        for text in ["=1+1", " @SUM(A1)", "-2", "+62812", "7000000000000001", "007", "12E5", "1.50"]
        {
            assert_eq!(inert(text), format!("'{text}"));
        }
        assert_eq!(inert("a;=1+1"), "a;'=1+1");
    }
}
