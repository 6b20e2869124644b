with change as materialized (
    select c.*
    from unnest(
        $1::bigint[], $2::bigint[], $3::text[], $4::text[], $5::timestamptz[], $6::text[],
        $7::text[], $8::text[], $9::numeric[], $10::numeric[], $11::text[], $12::text[],
        $13::timestamptz[], $14::integer[], $15::integer[], $16::timestamptz[],
        $17::timestamptz[], $18::timestamptz[], $19::text[], $20::bigint[],
        $21::text[], $22::text[], $23::text[], $24::timestamptz[], $25::integer[],
        $26::text[], $27::text[], $28::jsonb[], $29::timestamptz[], $30::timestamptz[], $31::text[],
        $32::text[]
    ) as c (
        id, revision, status, review_reason, settled_at, verdict,
        singapay_id, singapay_status, reported_amount, fee, failure_code, failure_reason,
        finished_at, attempts, misses, last_checked_at,
        next_check_at, not_before, last_error, lease,
        source_state, source_word, source_fingerprint, write_due_at, write_attempts,
        from_status, actor, evidence, left_at, resolved_at, source_standing, error_code
    ),
    lateral (
        select from reconciler.transactions t
        where t.id = c.id and t.revision = c.revision
        for no key update skip locked
    ) as unchanged
),
saved as (
    update reconciler.transactions t
    set revision = t.revision + 1,
        status = c.status, review_reason = c.review_reason,
        settled_at = c.settled_at, verdict = c.verdict,
        left_at = c.left_at, resolved_at = c.resolved_at, source_standing = c.source_standing,
        singapay_id = c.singapay_id, singapay_status = c.singapay_status,
        reported_amount = c.reported_amount, fee = c.fee,
        failure_code = c.failure_code, failure_reason = c.failure_reason,
        finished_at = c.finished_at, attempts = c.attempts, misses = c.misses,
        last_checked_at = c.last_checked_at, next_check_at = c.next_check_at,
        not_before = c.not_before, last_error = c.last_error, lease = c.lease,
        error_code = c.error_code,
        source_state = c.source_state, source_word = c.source_word,
        source_fingerprint = c.source_fingerprint,
        write_due_at = c.write_due_at, write_attempts = coalesce(c.write_attempts, 0)
    from change c
    where t.id = c.id
),
recorded as (
    insert into reconciler.events
        (transaction_id, from_status, to_status, review_reason, actor, evidence)
    select id, from_status, status, review_reason, actor, evidence
    from change where from_status is not null
)
select id from change
