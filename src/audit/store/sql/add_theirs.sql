-- Copies rows of a source, each with our row for it if it has one.
insert into reconciler.audit_orders (
    run, origin, kind, account_id, reference, transaction_id, source, source_key, state, word, name,
    amount, created_at, expires_at, options)
select :run, 'source', theirs.kind, account_id, theirs.reference,
    ours.id, :source, key, state, word,
    name, amount, coalesce(theirs.created_at, ours.created_at), expires_at, options
from jsonb_to_recordset(:rows) as theirs (
        key text, kind text, account_id text, reference text, state text, word text, name text,
        amount numeric, created_at timestamptz, expires_at timestamptz, options text)
    left join lateral (
        select id, created_at from reconciler.transactions
        where (source, source_key) = (:source, key) and source_state <> 'detached'
            and reconciler.trimmed(reference) is not distinct from theirs.reference
        offset 0) as ours on true
