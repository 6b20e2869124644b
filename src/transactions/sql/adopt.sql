-- Ties a source's row to our row for the same transaction: one that an app added, or an earlier
-- attempt of the same row. :from_another_row allows one of another row's that was never written,
-- for a reference that had been put on the wrong row.
with adopted as (
    update reconciler.transactions
    set revision = revision + 1,
        source = :source, source_key = :key, source_fingerprint = null,
        source_state = case when source_word is null then 'open' else 'written' end,
        next_check_at = case when status = 'pending' and review_reason is null
            then coalesce(next_check_at, greatest(now(), not_before)) else next_check_at end
    where id = (
        select id from reconciler.transactions
        where reference = :reference and kind = :kind
            and coalesce(account_id, '') = coalesce(:account, '')
            and reconciler.order_name(kind, merchant_reference)
                = reconciler.order_name(:kind, :merchant_reference)
            and (source is null or source_state = 'detached'
                and ((source, source_key) = (:source, :key)
                    or :from_another_row and source_word is null))
        order by source is null limit 1 for no key update)
    returning id
)
select id from adopted
union all
select id from reconciler.transactions
where source = :source and source_key = :key and source_state <> 'detached'
