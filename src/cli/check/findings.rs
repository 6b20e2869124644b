//! The lines that `check` prints.

use std::fmt::Display;

use crate::cli::output::print;

#[derive(Default)]
pub struct Findings {
    pub failures: usize,
}

impl Findings {
    pub fn ok(&self, subject: &str, text: impl Display) -> anyhow::Result<()> {
        print(format!("ok    {subject}: {text}"))
    }

    pub fn warn(&self, subject: &str, text: impl Display) -> anyhow::Result<()> {
        print(format!("warn  {subject}: {text}"))
    }

    pub fn fail(&mut self, subject: &str, text: impl Display) -> anyhow::Result<()> {
        self.failures += 1;
        print(format!("FAIL  {subject}: {text}"))
    }
}
