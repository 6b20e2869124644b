-- Deletes transactions that ended more than :keep ago. Their events go by trigger.
with finished as (
    select id from reconciler.transactions t
    where settled_at < now() - :keep and status <> 'pending'
        and review_reason is null and next_check_at is null and write_due_at is null
        and not exists (select from reconciler.deliveries where transaction_id = t.id)
        -- Their row changed after our write. If it is pending, it would be written anew.
        and (source_state is distinct from 'written' or source_fingerprint is null)
        and not exists (
            select from reconciler.findings f
            where f.reference = reconciler.trimmed(t.reference) and f.closed_at is null)
        and t.id not in (
            select transaction_id from reconciler.findings
            where closed_at is null and transaction_id is not null)
        -- Their row was left pending, and would be found anew.
        and coalesce(source_state not in ('open', 'returned'), true)
        -- An open order on the same number needs to know whose windows are whose.
        and not (reconciler.is_invoice(kind) and exists (
            select from reconciler.transactions other
            where reconciler.is_on_number(other, reconciler.trimmed(t.reference))
                and kind = t.kind and status = 'pending'))
    order by settled_at
    limit :most
    for update skip locked
),
never_sent as (
    select id from reconciler.transactions t
    where source_state = 'detached' and status = 'pending' and next_check_at is null
        and left_at < now() - :keep and review_reason is null
        and not exists (select from reconciler.deliveries where transaction_id = t.id)
    limit :most
    for update skip locked
)
delete from reconciler.transactions
where id = any (array(select id from finished union all select id from never_sent))
