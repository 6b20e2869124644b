-- Closes the findings whose cause the :run has seen to have ended: it compared their days, or took
-- their orders in, and did not find them. An order that has gone ends nothing.
update reconciler.findings f set closed_at = now()
where closed_at is null and run <> :run
    and (day between :first and :last
        or ordered_on between :first and :last and day between :first and :last::date + 7
        or exists (
            select from reconciler.audit_due d
            where (d.kind, d.account_id, d.reference, d.order_name) = (f.kind, f.account_id,
                f.reference, reconciler.name_of(f.source, f.source_key, f.transaction_id))))
    and (kind, account_id) not in (select * from unnest(:kinds::text[], :accounts::text[]))
    and case
        when source is not null then reconciler.name_of(source, source_key, null) <> all (:not_seen)
        when transaction_id is not null
            then exists (select from reconciler.transactions t where t.id = f.transaction_id)
        else true end
