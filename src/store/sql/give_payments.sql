-- Gives each payment in $1 to our row in $2, or to the untracked order in $3, unless it has an owner
-- or is no longer paid. $4: whether the claim is firm. $5: whether the payment is interchangeable.
update reconciler.payments p
set transaction_id = t.id, source = coalesce(t.source, u.source),
    source_key = coalesce(t.source_key, u.source_key), firm = given.firm,
    interchangeable = given.interchangeable, told = t.id is null
from unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::boolean[], $5::boolean[])
        as given (payment, ours, theirs, firm, interchangeable)
    left join lateral (select * from reconciler.transactions where id = ours offset 0) t on true
    left join lateral (select * from reconciler.untracked_orders where id = theirs offset 0) u on true
where p.id = given.payment and p.id = any ($1) and not p.owned
    and p.status in ('success', 'refunded') and coalesce(t.id, u.id) is not null
