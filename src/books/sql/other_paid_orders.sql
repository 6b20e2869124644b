-- The paid orders on a number but for the row :id, if any of them owns no payment. One that has been
-- seen to take an unknown word :since the payment may be paid too.
--
-- Straight after matching, only an order that has been marked since then can change the count.
with others as not materialized (
    select * from reconciler.orders
    where number = :number and kind = :kind and account_id = any (:spellings)
        and transaction_id is distinct from :id
),
paid as materialized (
    select *, coalesce('row ' || source_key, 'transaction ' || transaction_id) as label
    from others
    where (status in ('success', 'refunded') or meaning in ('success', 'refunded')
            or :has_waited and meaning = 'other' and seen_leaving and left_at >= :since)
        and (:has_waited or exists (select from others where seen_leaving and left_at >= :since))
)
select * from paid where exists (select from paid where not owns_payment)
