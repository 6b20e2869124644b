-- Notes that a source's row cannot be tracked, and returns whether that is news.
with noted as (
    insert into reconciler.skipped as s (source, source_key, source_fingerprint, problem)
    values (:source, :key, :fingerprint, :problem)
    on conflict (source, source_key) do update
        set source_fingerprint = :fingerprint, problem = :problem, at = now()
        where (s.source_fingerprint, s.problem) is distinct from (:fingerprint, :problem)
)
select not exists (
    select from reconciler.skipped
    where source = :source and source_key = :key and problem = :problem)
