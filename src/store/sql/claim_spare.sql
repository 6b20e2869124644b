-- Spends a slot of the budget on a request that no row waits for.
with budget as materialized (select * from reconciler.lock_budget(:lead)),
decided as materialized (
    select budget.*, rate_limited_until,
        open and (:insists or first_slot <= budget.now) and rate_limited_until is null as taken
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
