-- What the rows of kind $1 and account $3 (spelled $2) need from the next round of their list.
with waiting as not materialized (
    select * from reconciler.transactions
    where kind = $1 and kind in ('va_number', 'payment_link', 'qris')
        and coalesce(account_id, '') = any ($2)
        and next_check_at <= coalesce(now() + $4::interval, 'infinity')
)
select
    min(created_at),
    least(
        (select min(made_at) from reconciler.payments p
         where kind = $1 and account_id = $3 and finality = 'unfinished'
            and exists (select from waiting where reference = p.reference)),
        (select min(waiting.created_at) from waiting
         join reconciler.payments on transaction_id = waiting.id
         where (status = 'pending') = false and next_check_at <= now())),
    bool_or(next_check_at <= now() and (status <> 'pending' or expires_at < now()))
from waiting
