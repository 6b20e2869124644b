-- When each name on an unowned entry of the numbers $4 first appeared there, on a payment and on
-- an order. ($1, $2): the list. $3: how rows spell the account.
select number, name, min(paid_at) as by_a_payment, min(ordered_at) as by_an_order
from (
    select reference as number, merchant_reference as name, not owned as asked,
        case when status in ('success', 'refunded') then made_at end as paid_at,
        null::timestamptz as ordered_at
    from reconciler.payments where reference = any ($4) and kind = $1 and account_id = $2
    union all
    select number, name, false, null, created_at
    from reconciler.orders where number = any ($4) and kind = $1 and account_id = any ($3)
) as borne
where name is not null group by number, name having bool_or(asked)
