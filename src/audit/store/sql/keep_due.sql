-- Leaves only :orders due.
with kept as materialized (
    select * from jsonb_to_recordset(:orders) as kept (
        kind text, account_id text, reference text, order_name text, created_at timestamptz,
        is_checked boolean)
),
done as (
    delete from reconciler.audit_due d
    where not exists (
        select from kept k
        where (k.kind, k.account_id, k.reference, k.order_name)
                = (d.kind, d.account_id, d.reference, d.order_name)
            and (is_checked or due_since > now() - interval '7 days'))
)
insert into reconciler.audit_due (kind, account_id, reference, order_name, created_at)
select distinct on (1, 2, 3, 4) kind, account_id, reference, order_name, created_at
from kept where is_checked
on conflict (kind, account_id, reference, order_name) do update set due_since = now()
