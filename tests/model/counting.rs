//! Judges monthly billing. The app may rightly give a payment to another bill than the payer meant,
//! so only the counts can be wrong: see `Books::write`.

use std::{collections::BTreeMap, fmt};

use super::{
    books::Books,
    history::{History, Story, Word},
    judge::Ending,
};

#[derive(Default)]
pub struct Count {
    sorts: BTreeMap<String, Figures>,
    /// Each fault is a seed and an order.
    overbooked: Vec<(u64, usize)>,
    used_twice: Vec<(u64, usize)>,
    /// Bills with a VA of their own that ended flagged, or unbooked though they were paid in time.
    plain_and_missed: Vec<(u64, usize)>,
}

#[derive(Default)]
struct Figures {
    histories: usize,
    /// Bills that were pending when the daemon looked.
    open: usize,
    booked: usize,
    flagged: usize,
}

impl Count {
    pub fn judge(&mut self, seed: u64, history: &History, books: &Books, endings: &[Ending]) {
        let billing = history.billing.as_ref().unwrap();
        let figures = self.sorts.entry(billing.sort.clone()).or_default();
        figures.histories += 1;
        self.overbooked.extend(books.overbooked.iter().map(|order| (seed, *order)));
        for (index, ending) in endings.iter().enumerate() {
            figures.open += usize::from(ending.was_tracked);
            figures.booked += ending.booked;
            figures.flagged += usize::from(ending.flagged);
            let shares =
                |other: &Ending| ending.paid_by.is_some() && other.paid_by == ending.paid_by;
            if ending.booked > 1 || endings[..index].iter().any(shares) {
                self.used_twice.push((seed, index));
            }
            let paid_in_time = history.money().any(|payment| payment.story == Story::InTime);
            let is_missed = ending.flagged || paid_in_time && books.words[index] != Word::Paid;
            if billing.has_a_va_for_each_bill && is_missed {
                self.plain_and_missed.push((seed, index));
            }
        }
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        println!("{self}");
        let faults = [&self.overbooked, &self.used_twice, &self.plain_and_missed];
        assert!(
            faults.iter().all(|faults| faults.is_empty()),
            "{:?}",
            faults.map(|faults| (faults.len(), &faults[..faults.len().min(10)]))
        );
        let total = |of: fn(&Figures) -> usize| self.sorts.values().map(of).sum::<usize>();
        assert!(
            total(|it| it.booked) * 10 > total(|it| it.open),
            "too few were booked to prove much"
        );
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "| shop | histories | open bills | booked by the daemon | flagged at the end |"
        )?;
        for (sort, Figures { histories, open, booked, flagged }) in &self.sorts {
            let share = *flagged as f64 * 100.0 / *open as f64;
            writeln!(f, "| {sort} | {histories} | {open} | {booked} | {flagged} ({share:.1}%) |")?;
        }
        write!(f, "{} bookings made the paid bills outnumber the payments", self.overbooked.len())
    }
}
