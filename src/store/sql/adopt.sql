-- Links row $2 of the source $1 to our row for the transaction ($3 to $6): one that an app added,
-- or an earlier attempt of the same row. $7 allows another row's that was never written, for a
-- reference that had been put on the wrong row.
with adopted as (
    update reconciler.transactions
    set revision = revision + 1, source = $1, source_key = $2, source_fingerprint = null,
        source_state = case when source_word is null then 'open' else 'written' end,
        next_check_at = case when status = 'pending' and review_reason is null
            then coalesce(next_check_at, greatest(now(), not_before)) else next_check_at end
    where id = (
        select id from reconciler.transactions
        where reference = $3 and kind = $4 and coalesce(account_id, '') = coalesce($5, '')
            and (kind <> 'va_number' or coalesce(merchant_reference, '') = coalesce($6, ''))
            and (source is null or source_state = 'detached'
                and ((source, source_key) = ($1, $2) or $7 and source_word is null))
        order by source is null limit 1 for no key update)
    returning id
)
select id from adopted
union all
select id from reconciler.transactions
where source = $1 and source_key = $2 and source_state <> 'detached'
