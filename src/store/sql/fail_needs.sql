-- Puts off the needs of the list ($1, $2) that a failed reading was for, and returns their numbers.
-- It was for the number $3; or for all that lack something before $4; or for all that want
-- something between $5 and $6 again. They wait 5 s, doubling to 15 minutes.
update reconciler.numbers n
set failures = failures + 1,
    retry_at = now() + interval '1 second' * least(5 * 2 ^ least(failures, 8), 900)
where kind = $1 and account_id = $2 and reconciler.is_due(n)
    and (number = $3 or unread_from < $4 or again_from <= $6 and $5 <= again_to)
returning number
