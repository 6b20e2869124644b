-- The entries on a list's numbers that nobody owns, less those that failed and the attempts that
-- had ended when the list was last read.
select reference, id, status, reported_amount, gross_amount,
    foreign_currency is not null as foreign, merchant_reference, at,
    made_at is not null as dated, open_until, changed_at
from reconciler.payments p
where reference = any (:numbers) and kind = :kind and account_id = :account
    and reconciler.is_unclaimed(p)
    and (open_until + :skew::interval <= (
        select max(read_to) from reconciler.spans
        where kind = :kind and account_id = :account)) is not true
