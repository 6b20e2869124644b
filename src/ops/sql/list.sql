-- A page of the transactions that a person has selected. It is planned anew each time, so that the
-- conditions that are not in use fall away.
select * from reconciler.transactions t
where (:status::text is null or status = :status) and (:kind::text is null or kind = :kind)
    and (:account::text is null
        or :account in (account_id, reconciler.account_of(t, :default_account)))
    and (not :flagged or review_reason is not null)
    and (:review::text is null or review_reason = :review)
    and (not :is_open or status = 'pending' or review_reason is not null)
    and (:below::bigint is null or id < :below)
    and case when :by_events then exists (
            select from reconciler.events
            where transaction_id = t.id and at >= coalesce(:since::timestamptz, '-infinity')
                and at < coalesce(:until::timestamptz, 'infinity'))
        else created_at >= coalesce(:since, '-infinity')
            and created_at < coalesce(:until, 'infinity') end
order by id desc limit :most
