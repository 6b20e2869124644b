-- The entries of a kind under some references, each from its time in :since on. One that is
-- :listed_as another kind is there under its id, and the newer of that and its own inquiry counts.
-- An entry is claimed if an order of the kind :claimed_by names its id.
select p.*, wanted.reference as found_by,
    :claimed_by::text is not null and exists (
        select from reconciler.books o
        where o.reference = p.entry_id and o.kind = :claimed_by and o.account_id = any (:spellings)
        offset 0) as is_claimed
from unnest(:references::text[], :since::timestamptz[]) as wanted (reference, since), lateral (
    select distinct on (entry_id) entry_id, merchant_reference, status, singapay_status,
        reported_amount, gross_amount, foreign_currency, fee, made_at, transaction_id, source,
        source_key, payee_bank, payee_digits, payee_is_own,
        max(listed_at) over (partition by entry_id) as listed_at
    from (
        select * from reconciler.payments
        where reference = wanted.reference and kind = :kind and account_id = :account
            and at between coalesce(since, '-infinity') and coalesce(:until::timestamptz, 'infinity')
        union all
        select * from reconciler.payments
        where (entry_id, kind, account_id) = (wanted.reference, :listed_as::text, :account)
    ) as found
    order by entry_id, changed_at desc
) as p
