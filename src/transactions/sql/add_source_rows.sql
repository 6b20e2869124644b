-- Adds the rows of a source, and returns the keys of those that were not tracked already. An
-- attempt at an order that was there before it begins now, unless its created_at moved with it.
with added as (
    insert into reconciler.transactions (
        source, source_state, source_key, source_twin, source_fingerprint, kind, reference, amount,
        account_id, merchant_reference, expires_at, options, created_at, began_at)
    select :source, 'open', key, twin, fingerprint, kind, reference, amount,
        account_id, merchant_reference, expires_at, options::jsonb, least(created_at, now()),
        case when created_at < now() and (order_is_older or exists (
            select from reconciler.transactions earlier
            where (source, source_key, source_state) = (:source, key, 'detached')
                and earlier.created_at >= theirs.created_at)) then now() end
    from jsonb_to_recordset(:rows) as theirs (
        key text, twin text, fingerprint text, kind text, reference text, amount numeric,
        account_id text, merchant_reference text, expires_at timestamptz, options text,
        created_at timestamptz, order_is_older boolean)
    on conflict do nothing
    returning source_key
),
mended as (
    delete from reconciler.skipped
    where source = :source and source_key in (select source_key from added)
)
select source_key from added
