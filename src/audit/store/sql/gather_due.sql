-- Notes the orders that a run of the days :first to :last takes in from other days. An order whose
-- own day is still to be audited waits for that.
with audited as materialized (select day from reconciler.audit_days where whole_at is not null),
copies as (
    update reconciler.merchant_orders set is_changed = false where is_changed
    returning kind, account_id, number, source, source_key, created_at
),
-- An app's transaction may commit some minutes after the time that it gives its rows.
look as (select changes_from - interval '10 minutes' as since from reconciler.audit),
looked as (update reconciler.audit set changes_from = now()),
changed as (
    select kind, account_id, number as reference,
        reconciler.name_of(source, source_key, null) as order_name, created_at
    from copies
    union all
    select kind, account_id,
        case when reconciler.is_invoice(kind) then reconciler.trimmed(reference) else reference end,
        reconciler.name_of(source, source_key, id), created_at
    from reconciler.transactions, look
    where greatest(left_at, resolved_at) > since or status = 'refunded' and settled_at > since
        or source is null and greatest(known_at, settled_at) > since
            and reconciler.day_of(created_at) in (select day from audited)
),
due as (
    select * from changed
    where created_at is null or reconciler.day_of(created_at) in (select day from audited)
        or reconciler.day_of(created_at) not between :first and :last
            and reconciler.day_of(created_at) < greatest(:last, (select max(day) from audited))
    union all
    -- So that a second run of these days says the same.
    select kind, account_id, reference, reconciler.name_of(source, source_key, transaction_id),
        ordered_on::timestamp at time zone interval '7 hours'
    from reconciler.findings
    where closed_at is null and noticed_on between :first and :last
)
insert into reconciler.audit_due (kind, account_id, reference, order_name, created_at)
select kind, coalesce(nullif(reconciler.trimmed(account_id), ''), :default), reference, order_name,
    created_at
from due
-- No list reaches back to an older invoice's payment.
where order_name is not null
    and (reconciler.is_invoice(kind) and created_at < now() - :retention::interval) is not true
on conflict do nothing
