-- Our rows on the numbers $4 of the list ($1, $2) that are open, flagged or still to be checked,
-- with the payment that each owns. $3: how rows spell the account.
select {columns},
    (select p.id from reconciler.payments p
     where p.reference = number and p.kind = $1 and p.transaction_id = t.id
     union all
     select p.id from reconciler.payments p
     where p.reference = number and p.kind = $1 and (p.source, p.source_key) = (t.source, t.source_key)
     limit 1) as payment
from unnest($4::text[]) as number, lateral (
    select * from reconciler.transactions
    where reconciler.trimmed(reference) = number and kind in ('va_number', 'payment_link')
        and (status = 'pending' or next_check_at is not null or review_reason is not null)
        and kind = $1 and reconciler.trimmed(coalesce(account_id, '')) = any ($3)
        and (status = 'pending' or next_check_at <= now() or review_reason is not null)
    offset 0) as t
where $2::text is not null
