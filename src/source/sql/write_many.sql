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
    stale text;
begin
    for stale in
        select name from pg_prepared_statements where name in ('reconciler_update', 'reconciler_then')
    loop
        execute format('deallocate %I', stale);
    end loop;
    execute 'prepare reconciler_update (text, text, jsonb) as ' || (job ->> 'update');
    if not is_call then
        execute 'prepare reconciler_then (text, jsonb) as ' || afterwards;
    end if;
    -- With other rows locked, we must give way long before Postgres would call it a deadlock.
    perform set_config('lock_timeout', '20ms', true);

    for item in
        select * from jsonb_to_recordset(job -> 'rows')
            as (key text, fingerprint text, ours jsonb, data jsonb, evidence jsonb)
    loop
        begin
            execute format('execute reconciler_update (%L, %L, %L)',
                item.key, item.fingerprint, item.ours) into strict word;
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
