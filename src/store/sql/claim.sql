-- Leases due rows, and spends a slot of the budget on each. The :fresh youngest go on from where
-- earlier claims got to, and so do the :background longest due. Those may be of :any_class when all
-- that are due fit. A pause that the filter does not know of stops the claim.
with budget as materialized (
    select *, open and not exists (
        select from reconciler.pauses where id <> all (:known_pauses)) as go
    from reconciler.lock_budget(:lead)
),
youngest as materialized (
    select id, not_before, reconciler.fresh_since(t) as rank from reconciler.transactions t
    where reconciler.may_claim(t, :filter) and reconciler.fresh_since(t) > now() - :fresh_for
        and (reconciler.fresh_since(t), id) < (coalesce(:young_at, 'infinity'), :young_id)
    order by reconciler.fresh_since(t) desc, id desc
    limit (select case when go then :fresh else 0 end from budget)
    for no key update skip locked
),
longest_due as materialized (
    select id, not_before, next_check_at as rank from reconciler.transactions t
    where reconciler.may_claim(t, :filter)
        and reconciler.fresh_since(t)
            <= case when :any_class then 'infinity' else now() - :fresh_for end
        and (next_check_at, id) > (coalesce(:due_at, '-infinity'), :due_id)
    order by next_check_at, id
    limit (select case when go then :background else 0 end from budget)
    for no key update skip locked
),
picked as (
    select *, true as by_youth from youngest
    union all
    select *, false from longest_due
),
spent as (
    update reconciler.budget
    set next_slot_at = (select first_slot from budget) + :spacing * (select count(*) from picked)
    where exists (select from picked)
    returning next_slot_at - :spacing as last_slot
),
-- Should this replica never report back, a row is free again when its lease is up.
leased as (
    update reconciler.transactions t
    set revision = t.revision + 1, lease = t.revision + 1,
        not_before = (select last_slot from spent)
            + (:leases::interval[])[array_position(:kinds, t.kind)]
    from picked
    where t.id = picked.id
    returning t.*, picked.not_before as free_at, picked.by_youth, picked.rank
)
select leased.*, budget.now, budget.first_slot, budget.open from budget left join leased on true
