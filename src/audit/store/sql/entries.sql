-- The entries of a kind under some references. One that is :listed_as another kind is there under
-- its id, and the newer of that and its own inquiry counts. An entry is claimed if an order of the
-- kind :claimed_by names its id.
select p.*, wanted.reference as found_by,
    :claimed_by::text is not null and exists (
        select from reconciler.audit_orders o
        where (o.run, o.kind, o.account_id, o.reference) = (:run, :claimed_by, :account, p.entry_id)
            and origin <> 'entry' offset 0) as is_claimed
from unnest(:references::text[]) as wanted (reference), lateral (
    select distinct on (entry_id) entry_id, merchant_reference, status, singapay_status,
        reported_amount, gross_amount, foreign_currency, fee, made_at, transaction_id, source,
        source_key, max(listed_at) over (partition by entry_id) as listed_at
    from (
        select * from reconciler.payments
        where reference = wanted.reference and kind = :kind and account_id = :account
            and at <= coalesce(:to::timestamptz, 'infinity') and at >= case
                when :from::timestamptz is null then '-infinity'
                else least(:from, (
                    select min(created_at) - interval '10 hours' from reconciler.audit_orders o
                    where (o.run, o.kind, o.account_id, o.reference)
                        = (:run, :kind, :account, wanted.reference))) end
        union all
        select * from reconciler.payments
        where (entry_id, kind, account_id) = (wanted.reference, :listed_as::text, :account)
    ) as found
    order by entry_id, changed_at desc
) as p
