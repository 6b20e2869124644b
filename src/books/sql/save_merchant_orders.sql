-- Stores rows of a source as they were at :read_at, and notes those that the audit must take in
-- again. What somebody else has read since then stays.
--
-- For matching, a row that was marked paid stays so, unless it goes on to refunded or pending. But
-- once it is closed or names another reference, it claims no payment outside its own window. For
-- the books it stays so only in a status that the settings do not name.
with theirs as materialized (
    select * from jsonb_to_recordset(:rows) as theirs (
        key text, fingerprint text, meaning text, merchant_status text, readable boolean, kind text,
        account_id text, number text, amount numeric, merchant_reference text,
        created_at timestamptz, expires_at timestamptz, options text)
),
replaced as (
    update reconciler.merchant_orders
    set is_replaced = true, is_changed = books_meaning is not null,
        left_at = case when meaning = 'success' and expires_at > created_at
            then least(left_at, expires_at) else coalesce(left_at, now()) end
    where id = any (array(
        select earlier.id from theirs, lateral (
            select id from reconciler.merchant_orders
            where (source_key, source) = (key, :source) and number <> theirs.number
                and not is_replaced and read_at not between :read_at and now()
            offset 0) as earlier))
    returning source_key
)
insert into reconciler.merchant_orders as m (
    read_at, source, mapping, source_key, source_fingerprint, meaning, merchant_status, readable, kind,
    account_id, number, amount, merchant_reference, created_at, expires_at, options, left_at,
    books_meaning, is_changed)
select :read_at, :source, :mapping, theirs.*, case when meaning <> 'pending' then now() end,
    case when readable then meaning end,
    not :is_first_copy and (key in (select source_key from replaced) or coalesce(
        reconciler.day_of(created_at)
            in (select day from reconciler.audit_days where whole_at is not null), false))
from theirs order by key
on conflict (source_key, source, number) do update set
    (read_at, mapping, source_fingerprint, merchant_status, readable, kind, account_id, amount,
        merchant_reference, created_at, expires_at, options, is_replaced)
    = (excluded.read_at, excluded.mapping, excluded.source_fingerprint, excluded.merchant_status,
        excluded.readable, excluded.kind, excluded.account_id, excluded.amount,
        excluded.merchant_reference, excluded.created_at, excluded.expires_at, excluded.options,
        false),
    meaning = case when m.meaning in ('success', 'refunded')
        and excluded.meaning not in ('pending', 'refunded')
        then m.meaning else excluded.meaning end,
    books_meaning = case when (m.books_meaning, excluded.books_meaning) = ('success', 'other')
        then 'success' else excluded.books_meaning end,
    left_at = case
        when excluded.meaning = 'pending' then null
        when excluded.meaning in ('success', 'refunded')
            and m.meaning not in ('success', 'refunded') then now()
        when m.meaning = 'success' and excluded.meaning in ('closed', 'expired')
            and m.expires_at > m.created_at then least(m.left_at, m.expires_at)
        else coalesce(m.left_at, now()) end,
    is_changed = m.is_changed or case when m.books_meaning is null then excluded.is_changed
        when m.mapping <> excluded.mapping then false
        else m.is_replaced
            or (m.books_meaning, m.kind, m.account_id, m.amount) is distinct from
                (excluded.books_meaning, excluded.kind, excluded.account_id, excluded.amount) end
where m.read_at not between excluded.read_at and now()
