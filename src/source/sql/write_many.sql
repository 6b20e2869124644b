-- Runs a source's update, and then its `then`, for each row in the setting reconciler.job, in
-- turn and each undone alone if it fails. Leaves there the word that each got, or null. Every value
-- travels as a quoted literal.
do $$
declare
    job constant jsonb := current_setting('reconciler.job');
    afterwards constant text := job ->> 'then';
    is_call constant boolean := afterwards ~* '^\s*call\M';
    ends_at constant timestamptz := clock_timestamp() + interval '250 milliseconds';
    item record;
    word text;
    words text[] := '{}';
    event_id bigint;
    -- The update is kept for the session. `then` is not, for what it returns may change.
    updating constant text :=
        'reconciler_' || md5(concat(job ->> 'update', current_setting('timezone')));
    prepared constant text[] := array(select name from pg_prepared_statements where from_sql);
begin
    if updating <> all (prepared) then
        execute format('prepare %I (text, text, jsonb) as %s', updating, job ->> 'update');
    end if;
    if 'reconciler_then' = any (prepared) then
        execute 'deallocate reconciler_then';
    end if;
    if not is_call then
        execute 'prepare reconciler_then (text, jsonb) as ' || afterwards;
    end if;

    for item in
        select * from jsonb_to_recordset(job -> 'rows')
            as (key text, fingerprint text, ours jsonb, data jsonb, evidence jsonb)
    loop
        begin
            execute format('execute %I (%L, %L, %L)',
                updating, item.key, item.fingerprint, item.ours) into strict word;
            if item.data is not null then
                insert into reconciler.events
                    (transaction_id, from_status, to_status, actor, evidence)
                values ((item.data ->> 'id')::bigint, item.data ->> 'previous_status',
                    item.data ->> 'status', item.data ->> 'actor', item.evidence)
                returning id into event_id;
                item.data := item.data || jsonb_build_object('event_id', event_id);
            end if;
            if is_call then
                execute afterwards using item.key, item.data;
            elsif afterwards is not null then
                execute format('execute reconciler_then (%L, %L)', item.key, item.data);
            end if;
        exception when others then
            word := null;
        end;
        words := words || word;
        exit when clock_timestamp() > ends_at;
    end loop;
    perform set_config('reconciler.job', words::text, true);
end $$;
-- A deferred constraint must object while the rows can still be tried one by one.
set constraints all immediate
