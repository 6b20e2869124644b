-- When each name on an unowned entry of the numbers first appeared there, on a payment and on an
-- order.
select number, name, min(paid_at) as by_a_payment, min(ordered_at) as by_an_order
from (
    select reference as number, merchant_reference as name, not owned as asked,
        case when status in ('success', 'refunded') then made_at end as paid_at,
        null::timestamptz as ordered_at
    from reconciler.payments
    where reference = any (:numbers) and kind = :kind and account_id = :account
    union all
    select number, name, false, null, created_at
    from reconciler.orders
    where number = any (:numbers) and kind = :kind and account_id = any (:spellings)
) as seen
where name is not null group by number, name having bool_or(asked)
