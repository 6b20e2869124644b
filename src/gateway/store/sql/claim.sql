-- Leases due rows, and spends a slot of the budget on each. It takes some in each of three orders,
-- going on from where earlier claims got to. When all that are due fit, the last order takes rows
-- of :any_class. A pause that the filter does not know of stops the claim.
with budget as materialized (
    select *, open and not exists (
        select from reconciler.pauses where id <> all (:known_pauses)) as go
    from reconciler.lock_slots(:lead)
),
youngest as materialized (
    select id, not_before, reconciler.fresh_since(t) as rank from reconciler.transactions t
    where reconciler.may_claim(t, :filter) and reconciler.fresh_since(t) > now() - :fresh_for
        and (reconciler.fresh_since(t), id)
            < (coalesce((:youngest).after_rank, 'infinity'), (:youngest).after_id)
    order by reconciler.fresh_since(t) desc, id desc
    limit (select case when go then (:youngest).most else 0 end from budget)
    for no key update skip locked
),
longest_due_fresh as materialized (
    select id, not_before, next_check_at as rank from reconciler.transactions t
    where reconciler.may_claim(t, :filter) and reconciler.fresh_since(t) > now() - :fresh_for
        and (next_check_at, id) > (coalesce((:fresh).after_rank, '-infinity'), (:fresh).after_id)
        and id <> all (array(select id from youngest))
    order by next_check_at, id
    limit (select case when go then (:fresh).most else 0 end from budget)
    for no key update skip locked
),
longest_due_background as materialized (
    select id, not_before, next_check_at as rank from reconciler.transactions t
    where reconciler.may_claim(t, :filter)
        and reconciler.fresh_since(t)
            <= case when :any_class then 'infinity' else now() - :fresh_for end
        and (next_check_at, id)
            > (coalesce((:background).after_rank, '-infinity'), (:background).after_id)
    order by next_check_at, id
    limit (select case when go then (:background).most else 0 end from budget)
    for no key update skip locked
),
picked as (
    select *, 0 as row_order from youngest
    union all
    select *, 1 from longest_due_fresh
    union all
    select *, 2 from longest_due_background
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
    returning t.*, picked.not_before as free_at, picked.row_order, picked.rank
)
select leased.*, budget.now, budget.first_slot, budget.open from budget left join leased on true
