-- The next references that a run compares. A kind that is in another's :list is there under its id.
select reference from (
    select number as reference from reconciler.merchant_orders
    where created_at >= :made_from and created_at < :made_to
        and kind = :kind and account_id = any (:spellings) and books_meaning is not null
    union
    select case when reconciler.is_invoice(kind) then reconciler.trimmed(reference) else reference end
    from reconciler.transactions t
    where created_at >= :made_from and created_at < :made_to
        and reconciler.is_in(t, :kind, :spellings)
    union
    select reference from reconciler.audit_due where kind = :kind and account_id = :account
    union
    select case when kind = :kind then reference else entry_id end from reconciler.payments
    where coalesce(listed_at, made_at) >= :from and coalesce(listed_at, made_at) < :to
        and kind in (:kind, :list) and account_id = :account
        and (coalesce(status in ('success', 'pending'), true) or not reconciler.is_invoice(:kind))
) as compared
where reference > :after order by 1 limit :most
