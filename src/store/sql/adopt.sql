-- Links row $2 of the source $1 to our row for the transaction ($3 to $6).
with adopted as (
    update reconciler.transactions
    set revision = revision + 1, source = $1, source_key = $2, source_print = null,
        source_state = case when source_word is null then 'open' else 'written' end
    where reference = $3 and kind = $4 and coalesce(account_id, '') = coalesce($5, '')
        and (kind <> 'va_number' or coalesce(merchant_reference, '') = coalesce($6, ''))
        and (source is null or source_state = 'detached' and (source, source_key) = ($1, $2))
    returning id
)
select id from adopted
union all
select id from reconciler.transactions
where source = $1 and source_key = $2 and source_state <> 'detached'
