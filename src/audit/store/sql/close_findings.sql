-- Closes the findings whose cause the :run has seen to have ended: it compared their days, or took
-- their orders in, and did not find them. An order that has gone ends nothing.
update reconciler.findings f set closed_at = now()
where closed_at is null and run <> :run
    and ((day between :first and :last
            or ordered_on between :first and :last and day between :first and :last::date + 7)
        -- Orders with one name are compared only if they were made in the last week.
        and (circumstance = 'same_name' and ordered_on < :first::date - 7) is not true
        or (reference, reconciler.name_of(source, source_key, transaction_id))
            in (select reference, order_name from reconciler.audit_due)
        or type = 'not_paid_at_singapay' and day < :first
            and reconciler.name_of(source, source_key, transaction_id)
                in (select unnest(:paid_later::text[])))
    and (kind, account_id) not in (select * from unnest(:kinds::text[], :accounts::text[]))
    and case
        when source is not null then reconciler.name_of(source, source_key, null) <> all (:not_seen)
        when transaction_id is not null
            then exists (select from reconciler.transactions t where t.id = f.transaction_id)
        else true end
