-- Stores each of the changes over the revision that it was made from, with its event if it has one.
with change as materialized (
    select c.*
    from unnest(:changes::reconciler.change[]) as c, lateral (
        select from reconciler.transactions t
        where t.id = c.id and t.revision = c.revision
        for no key update skip locked
    ) as unchanged
),
saved as (
    update reconciler.transactions t
    set revision = t.revision + 1,
        status = c.status, review_reason = c.review_reason, settled_at = c.settled_at,
        left_at = c.left_at, resolved_at = c.resolved_at, verdict = c.verdict,
        singapay_id = c.singapay_id, singapay_status = c.singapay_status,
        reported_amount = c.reported_amount, fee = c.fee, failure_code = c.failure_code,
        failure_reason = c.failure_reason, finished_at = c.finished_at, attempts = c.attempts,
        misses = c.misses, last_checked_at = c.last_checked_at, next_check_at = c.next_check_at,
        not_before = c.not_before, last_error = c.last_error, error_code = c.error_code,
        lease = c.lease, source_state = c.source_state, source_word = c.source_word,
        source_meaning = c.source_meaning, source_fingerprint = c.source_fingerprint,
        write_due_at = c.write_due_at, write_attempts = c.write_attempts, details = c.details,
        webhook_state = c.webhook_state, webhook_wait_until = c.webhook_wait_until,
        webhook_body = c.webhook_body, write_from = c.write_from, webhook_tries = c.webhook_tries,
        webhook_refusal = c.webhook_refusal
    from change c
    -- Without the second condition the planner reads a table of some thousand rows whole.
    where t.id = c.id and t.id = any (array(select id from change))
),
recorded as (
    insert into reconciler.events
        (transaction_id, from_status, to_status, review_reason, actor, evidence)
    select id, from_status, status, review_reason, actor, evidence
    from change where from_status is not null
)
select id from change
