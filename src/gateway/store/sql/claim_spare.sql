-- Spends a slot of the budget on a request that no row waits for. An inquiry about :reference keeps
-- the floor from the daemon's checks of the same transaction, which it holds off meanwhile, and
-- from the audit's own.
with budget as materialized (select * from reconciler.lock_slots(:lead)),
tracked as materialized (
    select id, lease is not null and not_before > now() as is_leased,
        last_checked_at > now() - :floor::interval as is_just_checked
    from reconciler.transactions t
    where reference = :reference and kind = :kind
        and reconciler.account_of(t, :default_account) = :account
),
locked as materialized (
    select id from reconciler.transactions
    where id = any (array(select id from tracked where not is_leased))
        and (lease is not null and not_before > now()) is not true
    for no key update skip locked
),
held as (
    update reconciler.transactions
    set revision = revision + 1,
        not_before = greatest(not_before, (select first_slot from budget) + :lease::interval)
    where id = any (array(select id from locked)) and next_check_at is not null
),
decided as materialized (
    select budget.*, rate_limited_until,
        open and (:insists or first_slot <= budget.now) and rate_limited_until is null
            and not exists (
                select from tracked where is_just_checked or id not in (select id from locked))
            and not exists (
                select from reconciler.audit_asks
                where (reference, kind, account_id) = (:reference, :kind, :account)
                    and asked_at > now() - :floor) as taken
    from budget, (
        select max(probe_at) as rate_limited_until from reconciler.pauses
        where cause = 'rate_limited' and probe_at > now()) as limited
),
spent as (
    update reconciler.budget set next_slot_at = (select first_slot from budget) + :spacing
    where (select taken from decided)
)
select decided.*,
    exists (select from reconciler.pauses p where reconciler.covers(p, :kind, :account)) as probe
from decided
