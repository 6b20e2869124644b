-- The entries on the numbers $3 of the list ($1, $2) that nobody owns, less those that failed and
-- the attempts that had ended when the list was last read.
select reference, id, status, reported_amount, gross_amount,
    foreign_currency is not null as foreign, merchant_reference, at,
    made_at is not null as dated, open_until, changed_at
from reconciler.payments
where reference = any ($3) and kind = $1 and account_id = $2
    and not owned and coalesce(status not in ('failed', 'cancelled', 'expired'), true)
    and (open_until + $4::interval <= (
        select max(read_to) from reconciler.spans where kind = $1 and account_id = $2)) is not true
