-- The clock has gone back by :step. Waits end that much sooner, and what has happened is no longer
-- dated in the future. If the old clock was the wrong one, the lists were not read as far as it
-- says, so the end of every span is given up, to be read again.
with clock as (
    update reconciler.clock set seen_at = now()
),
budget as (
    update reconciler.budget set next_slot_at = least(next_slot_at, now() + :spacing)
),
pauses as (
    update reconciler.pauses
    set probe_at = least(probe_at, greatest(probe_at - :step::interval, now())),
        renewed_at = least(renewed_at, now()), probed_at = probed_at - :step
),
sources as (
    update reconciler.sources set next_turn_at = next_turn_at - :step, read_at = read_at - :step
),
deliveries as (
    update reconciler.deliveries set next_attempt_at = next_attempt_at - :step
    where next_attempt_at > now()
),
endpoints as (
    update reconciler.endpoints set held_until = held_until - :step where held_until > now()
),
audit as (
    update reconciler.audit
    set turn_ends_at = turn_ends_at - :step, whole_at = least(whole_at, now()),
        changes_from = changes_from - :step
),
audit_days as (
    update reconciler.audit_days set retry_at = retry_at - :step where not is_done
),
audit_readings as (
    delete from reconciler.audit_readings where began_at > now()
),
audit_asks as (
    delete from reconciler.audit_asks where asked_at > now()
),
notes as (
    update reconciler.changed_numbers set ready_at = now() where ready_at > now()
),
readers as (
    update reconciler.readers set next_page_at = next_page_at - :step, reading = null,
        lease = lease + 1
),
lists as (
    update reconciler.lists
    set looked_at = looked_at - :step, finished_at = finished_at - :step,
        whole_at = whole_at - :step
),
spans_emptied as (
    delete from reconciler.spans where read_to - :step <= read_from
),
spans as (
    update reconciler.spans set read_to = read_to - :step where read_to - :step > read_from
),
numbers as (
    update reconciler.numbers
    set retry_at = retry_at - :step, again_at = again_at - :step,
        read_again_at = read_again_at - :step,
        read_from = case when read_to - :step > read_from then read_from end,
        read_to = case when read_to - :step > read_from then read_to - :step end
)
update reconciler.payments set changed_at = now() where changed_at > now()
