-- Copies the rows of ours that a :pass takes. Our row for a source's row is paid only if theirs
-- was.
insert into reconciler.audit_orders (
    run, origin, kind, account_id, reference, transaction_id, source, source_key, state, word, name,
    amount, created_at, expires_at, options)
select :run, case when source is null then 'own' else 'linked' end, kind,
    reconciler.account_of(t, :default_account), reconciler.trimmed(reference),
    id, source, source_key,
    case
        when status = 'success' and (source is null or source_word is not null
            or source_meaning = 'success' or verdict is distinct from status) then 'paid'
        when source_state = 'detached' then 'superseded'
        when status = 'refunded' then 'refunded'
        when status = 'pending' then 'open'
        else 'closed' end,
    case when source is null then status else source_word end, merchant_reference, amount,
    created_at, expires_at, options::text
from reconciler.transactions t
where (:pass = 'missing' or created_at >= :from and created_at < :to)
    and (:pass = 'dated'
        or case when :pass = 'named' then merchant_reference else reconciler.trimmed(reference) end
            in (select unnest((select reconciler.audit_wants(:run, :pass)))))
    and id not in (select unnest((select array(
        select transaction_id from reconciler.audit_orders
        where run = :run and origin in ('own', 'linked')))))
