//! The files in `sql/` that share `{pieces}`, with those filled in.

use std::sync::LazyLock;

pub static PEEK: LazyLock<String> = LazyLock::new(|| assemble(sql!("peek"), ""));
pub static CLAIM: LazyLock<String> = LazyLock::new(|| assemble(sql!("claim"), "$6"));
pub static CLAIM_PROBE: LazyLock<String> = LazyLock::new(|| assemble(sql!("claim_probe"), "$6"));
pub static CLAIM_PAGE: LazyLock<String> = LazyLock::new(|| assemble(sql!("claim_page"), "$3"));

const PAUSES: &str = "pauses as materialized (
    select p as pause, p.probe_at <= now() as ripe,
        p.kind is null and p.all_but and p.accounts = '{}' as total
    from reconciler.pauses p)";

/// The lock puts the fleet's claims in line. `open`: the next free slot is near enough to reserve.
const BUDGET: &str = "budget as materialized (
    select now, first_slot, first_slot <= now + {lead}::interval as open
    from (select clock_timestamp() as now, greatest(next_slot_at, clock_timestamp()) as first_slot
          from (select next_slot_at from reconciler.budget for update) as locked
          offset 0) as slots)";

/// `$1` to `$5` are a `ClaimFilter`.
const DUE: &str = "t.next_check_at <= least(now(), $5::timestamptz)
    and (t.not_before is null or t.not_before <= now())
    and not reconciler.is_invoice(t.kind)
    and ({account} = any ($2::text[])) <> $3
    and not (t.kind = 'qris' and {account} = any ($4::text[]))";

const ACCOUNT: &str = "coalesce(nullif(reconciler.trimmed(t.account_id), ''), $1)";

/// The first test spares a walk through every due row while everything is paused.
const UNPAUSED: &str = "not exists (select from pauses where total)
    and not exists (select from pauses where reconciler.covers(pause, t.kind, {account}))";

/// Paused, and every pause on it is ready for a probe.
const PROBEABLE: &str = "exists (select from pauses where ripe)
    and not exists (select from pauses where total and not ripe)
    and (select bool_and(ripe) from pauses where reconciler.covers(pause, t.kind, {account}))";

/// A pause is first probed after 5 s, and then 10, 20, 40 and 60 s apart.
const PUT_OFF: &str = "probes = probes + 1,
    probe_at = now() + interval '1 second' * least(10 * 2 ^ least(probes, 3), 60)";

fn assemble(statement: &str, lead: &str) -> String {
    let pieces = [
        ("{lease}", sql!("lease")),
        ("{pauses}", PAUSES),
        ("{budget}", BUDGET),
        ("{due}", DUE),
        ("{unpaused}", UNPAUSED),
        ("{probeable}", PROBEABLE),
        ("{put_off}", PUT_OFF),
        ("{account}", ACCOUNT),
        ("{lead}", lead),
    ];
    pieces
        .iter()
        .fold(statement.to_owned(), |statement, (name, piece)| statement.replace(name, piece))
}
