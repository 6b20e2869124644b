with noted as (
    insert into reconciler.skipped as s (source, source_key, source_fingerprint, problem)
    values ($1, $2, $3, $4)
    on conflict (source, source_key) do update
        set source_fingerprint = $3, problem = $4, at = now()
        where (s.source_fingerprint, s.problem) is distinct from ($3, $4)
)
select not exists (
    select from reconciler.skipped where source = $1 and source_key = $2 and problem = $4)
