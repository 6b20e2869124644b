//! The settings of a session, whatever the role and the database default to. `SET` is used rather
//! than start-up options, which PgBouncer refuses.

use sqlx::PgConnection;

/// A replica that is frozen or gone must not keep anybody's rows locked. Every guard counts on
/// seeing what others have committed, and an amount in a float needs all of its digits.
///
/// A role named `reconciler` has our schema first in its path. The merchant's own names must not
/// find our tables, so it goes last.
macro_rules! every_session {
    () => {
        "set statement_timeout = '30s'; set idle_in_transaction_session_timeout = '5s';
        set tcp_keepalives_idle = 60; set tcp_keepalives_interval = 10; set jit = off;
        set default_transaction_isolation = 'read committed'; set extra_float_digits = 1;
        set quote_all_identifiers = off; set array_nulls = on; set transform_null_equals = off;
        select set_config(name, '0', false)
        from unnest(array['idle_session_timeout', 'transaction_timeout']) as name
        where current_setting(name, true) is not null;
        select set_config('search_path',
            string_agg(quote_ident(name), ', ' order by name = 'reconciler', place), false)
        from unnest(current_schemas(false)) with ordinality as path (name, place)
        having bool_or(name = 'reconciler');"
    };
}

#[derive(Clone, Copy)]
pub enum Session {
    /// For claims and batches of results. The queue swings between empty and huge faster than
    /// statistics follow, so the planner is held to walking indexes in order.
    Queue,
    /// For everything else. It locks rows one at a time, the merchant's among them.
    General,
}

impl Session {
    pub async fn set_up(self, conn: &mut PgConnection) -> sqlx::Result<()> {
        let settings = match self {
            Self::Queue => concat!(
                every_session!(),
                "set lock_timeout = 0; set plan_cache_mode = force_generic_plan;
                 set enable_seqscan = off; set enable_bitmapscan = off; set enable_sort = off;
                 set enable_hashjoin = off; set enable_mergejoin = off"
            ),
            Self::General => concat!(every_session!(), "set lock_timeout = '2s'"),
        };
        sqlx::raw_sql(settings).execute(conn).await.map(drop)
    }
}
