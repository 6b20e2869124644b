-- Our rows of the kind $1 on the numbers $3 that are open, flagged or due, with the payment that
-- each owns. $2: how rows spell the account.
select {columns},
    (select p.id from reconciler.payments p
     where p.transaction_id = t.id and p.reference is not distinct from number
     union all
     select p.id from reconciler.payments p
     where (p.source, p.source_key) = (t.source, t.source_key)
         and (p.reference, p.kind) is not distinct from (number, t.kind)
     limit 1) as payment
from unnest($3::text[]) as number, lateral (
    select * from reconciler.transactions
    where reconciler.trimmed(reference) = number and kind in ('va_number', 'payment_link')
        and (status = 'pending' or next_check_at is not null or review_reason is not null)
        and kind = $1 and reconciler.trimmed(coalesce(account_id, '')) = any ($2)
        and (status = 'pending' or next_check_at <= now() or review_reason is not null)
    offset 0) as t
