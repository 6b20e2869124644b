-- The payments on a number that nobody owns, or that a paid order other than the row :id does.
with paid as materialized (
    select transaction_id, source, source_key from reconciler.orders
    where number = :number and kind = :kind and transaction_id is distinct from :id
        and (status in ('success', 'refunded') or meaning in ('success', 'refunded'))
)
select id, status, open_until, reported_amount, gross_amount,
    foreign_currency is not null as foreign, merchant_reference, at, made_at is not null as dated
from reconciler.payments
where reference = :number and kind = :kind and account_id = :account
    and status in ('success', 'refunded')
    and (not owned or transaction_id in (select transaction_id from paid)
        or (source, source_key) in (select source, source_key from paid))
order by at
