-- Leases the rows in `picked` and spends their slots. $7: the spacing of slots. Should this
-- replica never report back, a row is free again $8 after the last slot, plus its kind's
-- interval ($9, by the kinds in $10).
spent as (
    update reconciler.budget
    set next_slot_at = (select first_slot from budget) + $7::interval * (select count(*) from picked)
    where exists (select from picked)
    returning next_slot_at - $7::interval + $8::interval as lease_ends_at
),
leased as (
    update reconciler.transactions t
    set revision = t.revision + 1,
        lease = t.revision + 1,
        not_before = (select lease_ends_at from spent)
            + ($9::interval[])[array_position($10::text[], t.kind)]
    from picked
    where t.id = picked.id
    returning t.*, picked.not_before as free_at, picked.young
)
select leased.*, budget.now, budget.first_slot, budget.open from budget left join leased on true
