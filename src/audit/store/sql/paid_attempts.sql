-- The attempts that some of the merchant's rows have gone on from, and that Singapay has said were
-- paid: to the daemon, or in our copy of its lists.
select b.*, false as is_due
from jsonb_array_elements(:rows) as row, lateral (
    select reconciler.trimmed(reference) as reference from reconciler.transactions
    where (source, source_key, source_state) = (row ->> 0, row ->> 1, 'detached')
    union
    select number from reconciler.merchant_orders where (source_key, source) = (row ->> 1, row ->> 0)
    union
    select reconciler.trimmed(reference) from reconciler.transactions
    where (source, source_key) = (row ->> 0, row ->> 1) and source_state <> 'detached'
) as earlier, lateral (
    select * from reconciler.books
    where reference = earlier.reference and (source, source_key) = (row ->> 0, row ->> 1)
        and state = 'superseded'
    offset 0) as b
where b.gateway_status = 'success' or exists (
    select from reconciler.payments p
    where (p.reference, p.kind, p.status) = (b.reference, b.kind, 'success')
        and b.amount in (p.reported_amount, p.gross_amount)
        -- On a VA number, a payment outside the attempt's window is as likely another order's.
        and (not reconciler.reuses_reference(b.kind) or p.at between
            b.created_at - interval '1 minute' and coalesce(b.expires_at, b.left_at, 'infinity'))
        and coalesce((p.source, p.source_key) = (b.source, b.source_key), true)
    offset 0)
