-- Gives each payment to a row of ours or an untracked order, unless it has an owner or is no longer
-- paid.
with given as materialized (select * from unnest(:owners::reconciler.ownership[]))
update reconciler.payments p
set transaction_id = t.id, source = coalesce(t.source, u.source),
    source_key = coalesce(t.source_key, u.source_key), firm = given.firm,
    interchangeable = given.interchangeable, applied = t.id is null
from given
    left join lateral (select * from reconciler.transactions where id = ours offset 0) t on true
    left join lateral (
        select * from reconciler.merchant_orders where id = theirs offset 0) u on true
where p.id = given.payment and p.id = any (array(select payment from given)) and not p.owned
    and p.status in ('success', 'refunded') and coalesce(t.id, u.id) is not null
