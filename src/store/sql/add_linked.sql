-- Adds rows of the source $1, and returns the keys of those that were not tracked already.
with added as (
    insert into reconciler.transactions (
        source, source_state, source_key, source_print, kind, reference, amount,
        account_id, merchant_reference, expires_at, options, created_at)
    select $1, 'open', key, print, kind, reference, amount,
        account_id, merchant_reference, expires_at, options::jsonb, least(created_at, now())
    from unnest(
        $2::text[], $3::text[], $4::text[], $5::text[], $6::numeric[],
        $7::text[], $8::text[], $9::timestamptz[], $10::text[], $11::timestamptz[]
    ) as theirs (
        key, print, kind, reference, amount,
        account_id, merchant_reference, expires_at, options, created_at
    )
    on conflict do nothing
    returning source_key
),
mended as (
    delete from reconciler.skipped
    where source = $1 and source_key in (select source_key from added)
)
select source_key from added
