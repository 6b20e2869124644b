-- The paid orders on a number but for the row :id, if any of them owns no payment.
with paid as materialized (
    select *, coalesce('row ' || source_key, 'transaction ' || transaction_id) as label
    from reconciler.orders
    where number = :number and kind = :kind and account_id = any (:spellings)
        and (status in ('success', 'refunded') or meaning in ('success', 'refunded'))
        and transaction_id is distinct from :id
)
select * from paid where exists (select from paid where not owns_payment)
