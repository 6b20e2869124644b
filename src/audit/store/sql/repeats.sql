-- Each paid order that has the name and amount of one made no more than :within before it, under
-- another reference, with that earlier order.
with paid as (
    select null::bigint as id, source, source_key, kind, number as reference,
        merchant_reference as name, amount, created_at
    from reconciler.merchant_orders
    where created_at >= :from::timestamptz - :within::interval
        and books_meaning = 'success'
    union all
    select id, null, null, kind, reconciler.trimmed(reference), merchant_reference, amount, created_at
    from reconciler.transactions
    where created_at >= :from - :within and source is null and status = 'success'
)
select later, reference, transaction_id, source, source_key from (
    select reconciler.name_of(source, source_key, id) as later, reference, created_at,
        lag(id) over alike as transaction_id, lag(source) over alike as source,
        lag(source_key) over alike as source_key, lag(reference) over alike as earlier_reference,
        lag(created_at) over alike as earlier_at, source_key as later_key
    from paid where name <> '' and amount is not null
    window alike as (
        partition by name collate "C", amount, kind = any (:payouts)
        order by created_at, source_key, id)
) as pairs
where earlier_reference <> reference and created_at - :within <= earlier_at
    -- Two references of one row and date are attempts at one order.
    and (source_key = later_key and created_at = earlier_at) is not true
