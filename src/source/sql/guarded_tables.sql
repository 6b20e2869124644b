-- The tables that this transaction has read under row-level security, and what their policies
-- leave to this role of the command $1.
select format('%s.%I', relnamespace::regnamespace, relname) as name, relname::text as bare_name,
    relkind = 'p' or pg_relation_size(c.oid) > 0 as has_pages, policies.*
from pg_class c, lateral (
    select count(*) filter (where polpermissive) > 0 as any_policy,
        count(*) filter (where polpermissive and (pg_get_expr(polqual, polrelid) = 'true'
            or polroles = array(select oid from pg_roles where rolname = current_user))) > 0
            as meant_for_us,
        string_agg(quote_ident(polname), ', ') filter (where not polpermissive) as restrictions
    from pg_policy
    where polrelid = c.oid and polqual is not null
        and polcmd::text in ('*', case $1 when 'select' then 'r' else 'w' end)
        and exists (
            select from unnest(polroles) as role
            where case role when 0 then true else pg_has_role(role, 'usage') end)
) as policies
where c.oid in (select relation from pg_locks where pid = pg_backend_pid())
    and relrowsecurity and row_security_active(c.oid) and has_any_column_privilege(c.oid, 'select')
    and not exists (
        select from pg_inherits join pg_locks on relation = inhparent and pid = pg_backend_pid()
        where inhrelid = c.oid)
order by 1
