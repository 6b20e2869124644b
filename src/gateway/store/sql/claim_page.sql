-- Leases the next page of a list to one of its readers, and spends a slot of the budget on it. If
-- the list is paused, that page is a probe.
with budget as materialized (select * from reconciler.lock_slots(:lead)),
leased as (
    insert into reconciler.readers as r (kind, account_id, reader, next_page_at)
    select :kind, :account, :reader, first_slot + :lease from budget
    where open and not exists (
        select from reconciler.pauses p
        where probe_at > now() and reconciler.covers(p, :kind, :account))
    on conflict (kind, account_id, reader) do update
        set lease = r.lease + 1, leased = true, next_page_at = excluded.next_page_at
        where r.next_page_at <= now()
    returning *
),
probed as (
    update reconciler.pauses p
    set probes = probes + 1, probed_at = now(), probe_at = reconciler.next_probe_at(p)
    where reconciler.covers(p, :kind, :account) and exists (select from leased)
    returning id
),
spent as (
    update reconciler.budget set next_slot_at = (select first_slot from budget) + :spacing
    where exists (select from leased)
)
select leased.*, exists (select from probed) as probe, budget.now, budget.first_slot, budget.open
from budget left join leased on true
