-- Takes the next page of the list ($1, $2) for the reader $6, and a slot of the budget for it.
-- $3: how far ahead a slot may be reserved. $4: the spacing of slots. $5: the lease.
with {budget},
leased as (
    insert into reconciler.readers as s (kind, account_id, reader, next_page_at)
    select $1, $2, $6, first_slot + $5::interval from budget
    where open and not exists (
        select from reconciler.pauses p where probe_at > now() and reconciler.covers(p, $1, $2))
    on conflict (kind, account_id, reader) do update
        set lease = s.lease + 1, leased = true, next_page_at = excluded.next_page_at
        where s.next_page_at <= now()
    returning *
),
probed as (
    update reconciler.pauses p set {put_off}
    where reconciler.covers(p, $1, $2) and exists (select from leased)
    returning id
),
spent as (
    update reconciler.budget set next_slot_at = (select first_slot from budget) + $4::interval
    where exists (select from leased)
)
select leased.*, exists (select from probed) as probe, budget.now, budget.first_slot, budget.open
from budget left join leased on true
