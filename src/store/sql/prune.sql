-- Deletes up to $2 transactions that ended more than $1 ago. Their events go by trigger.
delete from reconciler.transactions where id = any (array(
    select id from reconciler.transactions t
    where settled_at < now() - $1 and status <> 'pending'
        and review_reason is null and next_check_at is null and write_due_at is null
        and not exists (select from reconciler.deliveries where transaction_id = t.id)
        -- Their row changed after our write. If it is pending, it would be written anew.
        and (source_state is distinct from 'written' or source_print is null)
        -- An open order on the same VA needs to know whose payments are whose.
        and not (kind = 'va_number' and exists (
            select from reconciler.transactions
            where reference = t.reference and kind = t.kind and status = 'pending'))
    order by settled_at
    limit $2
    for update skip locked))
