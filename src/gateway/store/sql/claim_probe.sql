-- Leases one row of a paused channel, spends a slot on it, and puts the next probe off. A row whose
-- last check went well is the fairest test.
with budget as materialized (select * from reconciler.lock_slots(:lead)),
candidate as materialized (
    select id, not_before from (
        select id, not_before, created_at, last_error is not null as failed
        from reconciler.transactions t
        where reconciler.waits_in(t, :kind, :spellings) and next_check_at <= least(now(), :due_by)
            and (not_before is null or not_before <= now())
        limit (select case when open then 200 else 0 end from budget)
        for no key update skip locked
    ) as few
    where not exists (
        select from reconciler.pauses p
        where probe_at > now() and reconciler.covers(p, :kind, :account))
    order by failed, created_at desc
    limit 1
),
probed as (
    update reconciler.pauses p
    set probes = probes + 1, probed_at = now(), probe_at = reconciler.next_probe_at(p)
    where probe_at <= now() and reconciler.covers(p, :kind, :account)
        and exists (select from candidate)
    returning id
),
spent as (
    update reconciler.budget set next_slot_at = (select first_slot from budget) + :spacing
    where exists (select from probed)
),
leased as (
    update reconciler.transactions t
    set revision = t.revision + 1, lease = t.revision + 1,
        not_before = (select first_slot from budget) + :lease
    from candidate
    where t.id = candidate.id and exists (select from probed)
    returning t.*, candidate.not_before as free_at
)
select leased.*, budget.now, budget.first_slot, budget.open from budget left join leased on true
