//! One database, one simulator and any number of daemons for each test.

pub mod bouncer;
pub mod day;
pub mod handler;
pub mod monitor;
pub mod php;
mod postgres;
mod process;
pub mod relay;
pub mod shop;
#[allow(dead_code, reason = "the demo uses the rest")]
#[path = "../../../src/throwaway.rs"]
pub mod throwaway;

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap},
    fs,
    process::Command,
    sync::Arc,
    time::{Duration, Instant},
};

use chrono::{DateTime, TimeDelta, Utc};
use serde::Deserialize;
pub use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, PgPool, Postgres, Row, postgres::PgPoolOptions};
use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

pub use self::{
    postgres::Server,
    process::{Finished, Process},
};

/// How long anything may take before its test fails. No test measures speed with it.
pub const PATIENCE: Duration = Duration::from_secs(120);
pub const SECOND: i64 = 1_000_000;

static MACHINE: RwLock<()> = RwLock::const_new(());

/// A share of the machine, or all of it.
type Turn = (Option<RwLockReadGuard<'static, ()>>, Option<RwLockWriteGuard<'static, ()>>);

pub struct Rig {
    pub pool: PgPool,
    pub url: String,
    pub gateway: String,
    pub folder: tempfile::TempDir,
    environment: BTreeMap<String, String>,
    pub simulator: Process,
    /// What the simulator has been given, by kind and id.
    payments: RefCell<BTreeMap<String, Value>>,
    pub server: Arc<Server>,
    _turn: Turn,
}

/// A request, as the simulator saw it.
#[derive(Clone, Debug, Deserialize)]
pub struct Seen {
    pub at: i64,
    pub call: String,
    pub reference: String,
    pub target: String,
    pub scope: Option<String>,
}

impl Rig {
    /// With our schema, in a Postgres that other tests share.
    pub async fn new() -> Self {
        Self::unmigrated().await.migrated().await
    }

    pub async fn unmigrated() -> Self {
        let turn = (Some(MACHINE.read().await), None);
        Self::on(Server::shared(), turn).await
    }

    /// With a Postgres of its own, to stop or reconfigure.
    pub async fn with_own_postgres() -> Self {
        let turn = (Some(MACHINE.read().await), None);
        Self::on(Arc::new(Server::start()), turn).await.migrated().await
    }

    /// With a Postgres of its own and no other test running: processes that are starved of CPU
    /// send and see evenly spaced requests in bunches.
    pub async fn alone() -> Self {
        let turn = (None, Some(MACHINE.write().await));
        Self::on(Arc::new(Server::start()), turn).await.migrated().await
    }

    /// Another database beside this one, on the same share of the machine.
    pub async fn sibling(&self) -> Self {
        Self::on(self.server.clone(), (None, None)).await.migrated().await
    }

    async fn migrated(self) -> Self {
        self.cli(&["migrate"]).await.ok();
        self
    }

    async fn on(server: Arc<Server>, turn: Turn) -> Self {
        let url = server.new_database().await;
        let simulator = Process::start(binary().args(["simulate", "--listen", "127.0.0.1:0"]));
        until("the simulator listens", async || simulator.stdout().ends_with('\n')).await;
        let gateway = simulator.stdout().split_whitespace().last().unwrap().to_owned();
        let pool = PgPoolOptions::new().max_connections(4).connect_lazy(&url).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let mut rig = Self {
            pool,
            url,
            gateway,
            folder,
            environment: BTreeMap::new(),
            simulator,
            payments: RefCell::default(),
            server,
            _turn: turn,
        };
        for (key, value) in [
            ("database.url", rig.url.clone().as_str()),
            ("singapay.base_url", &format!("{}/", rig.gateway)),
            ("singapay.client_id", "sim-client"),
            ("singapay.client_secret", "sim-secret"),
            ("singapay.api_key", "sim-key"),
            ("singapay.account_id", "MAIN"),
            ("singapay.rate_limit", "500/s"),
            ("polling.first_check", "0s"),
            ("polling.interval", "5s"),
            ("polling.ewallet_payout.interval", "5s"),
        ] {
            rig.set(key, value);
        }
        rig.settings("");
        rig
    }

    /// Sets one key, through the environment.
    pub fn set(&mut self, key: &str, value: &str) {
        self.environment.insert(variable(key), value.into());
    }

    pub fn unset(&mut self, key: &str) {
        self.environment.remove(&variable(key));
    }

    /// Makes a role that owns our schema and may use `public`. Returns its name and a URL for it.
    pub async fn role(&self, attributes: &str) -> (String, String) {
        self.role_named(&format!("r{:x}", fastrand::u64(..)), attributes).await
    }

    pub async fn role_named(&self, name: &str, attributes: &str) -> (String, String) {
        self.sql(format!(
            "create role {name} login password 'first' {attributes};
             drop schema if exists reconciler cascade; create schema reconciler authorization {name};
             grant all on all tables in schema public to {name}"
        ))
        .await;
        (name.into(), format!("postgres://{name}:first@{}", self.url.split_once('@').unwrap().1))
    }

    /// Has the daemon use a role that may only do `rights`, such as `select on orders`.
    pub async fn use_role_with(&mut self, rights: &str) -> String {
        let (role, url) = self.role("").await;
        self.sql(format!(
            "revoke all on all tables in schema public from {role}; grant {rights} to {role}"
        ))
        .await;
        self.set("database.url", &url);
        role
    }

    /// Has every such statement fail with `code`, until `stop_refusing`.
    pub async fn refuse(&self, statements: &str, rows: &str, code: &str) {
        self.sql(format!(
            "create function refuse() returns trigger language plpgsql
                 as $$ begin raise 'refused by the test' using errcode = '{code}'; end $$;
             create trigger refuse before {statements} for each row when ({rows})
                 execute function refuse()"
        ))
        .await;
    }

    pub async fn stop_refusing(&self) {
        self.sql("drop function refuse cascade").await;
    }

    /// Leaves the pace of requests and checks to the defaults.
    pub fn default_pace(&mut self) {
        self.environment
            .retain(|name, _| !name.contains("POLLING") && !name.contains("RATE_LIMIT"));
    }

    /// Replaces the settings file.
    pub fn settings(&self, toml: &str) {
        fs::write(self.folder.path().join("settings.toml"), toml).unwrap();
    }

    /// `TEST_BINARY` names another build, to see a test fail on it.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = std::env::var_os("TEST_BINARY").map_or_else(binary, clean);
        command
            .envs(&self.environment)
            .env("RECONCILER_CONFIG", self.folder.path().join("settings.toml"))
            .args(arguments);
        command
    }

    pub async fn cli(&self, arguments: &[&str]) -> Finished {
        Process::start(&mut self.command(arguments)).finish().await
    }

    /// A `run --once` that must succeed.
    pub async fn once(&self) -> Finished {
        self.cli(&["run", "--once"]).await.ok()
    }

    pub async fn once_after(&self, span: &str) -> Finished {
        self.pass_time(span).await;
        self.once().await
    }

    pub async fn daemon(&self) -> Process {
        let daemon = Process::start(&mut self.command(&["run"]));
        daemon.logged("started").await;
        daemon
    }

    pub async fn sql(&self, sql: impl AsRef<str>) {
        sqlx::raw_sql(AssertSqlSafe(sql.as_ref()))
            .execute(&self.pool)
            .await
            .unwrap_or_else(|error| panic!("{error}: {}", sql.as_ref()));
    }

    /// Each row of a query as one line: its values that are not null, between spaces.
    pub async fn lines(&self, query: &str) -> Vec<String> {
        let rows = sqlx::raw_sql(AssertSqlSafe(query))
            .fetch_all(&self.pool)
            .await
            .unwrap_or_else(|error| panic!("{error}: {query}"));
        rows.iter()
            .map(|row| {
                (0..row.len())
                    .filter_map(|at| row.get_unchecked::<Option<&str>, _>(at))
                    .collect::<Vec<_>>()
                    .join(" ")
            })
            .collect()
    }

    pub async fn line(&self, query: &str) -> String {
        self.lines(query).await.join("\n")
    }

    /// "reference status review_reason", for each of our rows.
    pub async fn states(&self) -> Vec<String> {
        self.lines("select reference, status, review_reason from reconciler.transactions order by reference, id").await
    }

    /// "reference to_status review_reason actor", for each event.
    pub async fn events(&self) -> Vec<String> {
        self.lines(
            "select reference, to_status, e.review_reason, actor
             from reconciler.events e join reconciler.transactions t on t.id = transaction_id order by reference, e.id",
        )
        .await
    }

    /// Waits until `select condition` is true.
    pub async fn until(&self, condition: &str) {
        let query = format!("select {condition}");
        until(condition, async || {
            matches!(
                sqlx::query_scalar(AssertSqlSafe(query.as_str())).fetch_one(&self.pool).await,
                Ok(Some(true))
            )
        })
        .await;
    }

    pub async fn until_settled(&self, count: usize) {
        self.until(&format!(
            "count(*) = {count} from reconciler.transactions where status <> 'pending'"
        ))
        .await;
    }

    /// Runs `sql` in a transaction that stays open, with its locks, until it is dropped.
    pub async fn holding(&self, sql: &'static str) -> sqlx::Transaction<'static, Postgres> {
        let mut transaction = self.pool.begin().await.unwrap();
        sqlx::raw_sql(sql).execute(&mut *transaction).await.unwrap();
        transaction
    }

    /// Moves every time in the database into the past, and the simulator's payments with them.
    pub async fn pass_time(&self, span: &str) {
        let shifts = format!(
            "select format('update %I.%I set %s', table_schema, table_name,
                 string_agg(format('%1$I = %1$I - interval ''{span}''', column_name), ', '))
             from information_schema.columns join information_schema.tables
                 using (table_schema, table_name)
             where table_schema in ('reconciler', 'public') and table_type = 'BASE TABLE'
                 and data_type = 'timestamp with time zone' and is_generated = 'NEVER'
                 and table_name not in ('budget', 'migrations')
             group by table_schema, table_name"
        );
        let shifts = self.lines(&shifts).await.join("; ");
        // With no trigger, for the passing of time is no write.
        self.sql(format!("set local session_replication_role = replica; {shifts}")).await;

        let seconds =
            self.line(&format!("select extract(epoch from interval '{span}')::bigint")).await;
        let span = TimeDelta::seconds(seconds.parse().unwrap());
        let mut payments = Vec::from_iter(self.payments.borrow().values().cloned());
        for payment in &mut payments {
            for field in ["created_at", "processed_at", "expired_at"] {
                if let Ok(at) = DateTime::<Utc>::deserialize(&payment[field]) {
                    payment[field] = json!(at - span);
                }
            }
        }
        self.scenario(json!({"payments": payments})).await;
    }

    /// As `pass_time`, and the audit's dates move too.
    pub async fn pass_days(&self, days: u32) {
        self.pass_time(&format!("{days} days")).await;
        // In two steps, or a day would meet its neighbour. What was asked about a number names a date.
        self.sql(format!(
            "update reconciler.audit_days set day = day - 10000;
             update reconciler.audit_days set day = day + 10000 - {days};
             update reconciler.findings
             set day = day - {days}, ordered_on = ordered_on - {days}, noticed_on = noticed_on - {days};
             delete from reconciler.audit_asks where reconciler.is_invoice(kind)"
        ))
        .await;
    }

    pub async fn scenario(&self, mut scenario: Value) {
        let payments = scenario.get_mut("payments").and_then(Value::as_array_mut);
        for payment in payments.into_iter().flatten().filter_map(Value::as_object_mut) {
            for field in ["created_at", "processed_at"] {
                payment.entry(field).or_insert_with(|| json!(Utc::now()));
            }
            let key = format!("{} {}", payment["kind"], payment["id"]);
            self.payments.borrow_mut().insert(key, payment.clone().into());
        }
        let reply = http()
            .post(format!("{}/simulator/scenario", self.gateway))
            .json(&scenario)
            .send()
            .await
            .unwrap();
        assert!(
            reply.status().is_success(),
            "{} {}",
            reply.text().await.unwrap(),
            self.simulator.stderr()
        );
    }

    /// Gives the simulator transactions of Rp 50.000: a kind, a reference and a script for each.
    pub async fn script(&self, scripts: &[(&str, &str, Value)]) {
        let transactions = scripts.iter().map(|(kind, reference, script)| json!({"kind": kind, "reference": reference, "amount": 50000, "script": script}));
        self.scenario(json!({"transactions": transactions.collect::<Vec<_>>()})).await;
    }

    /// As `script`, and inserts a row for each.
    pub async fn track(&self, scripts: &[(&str, &str, Value)]) {
        self.script(scripts).await;
        let (kinds, references): (Vec<_>, Vec<_>) =
            scripts.iter().map(|(kind, reference, _)| (*kind, *reference)).unzip();
        let insert = "insert into reconciler.transactions (kind, reference, amount) select *, 50000 from unnest($1::text[], $2::text[])";
        sqlx::query(insert).bind(kinds).bind(references).execute(&self.pool).await.unwrap();
    }

    /// Inserts rows named `prefix` and a number, all of which Singapay will say are paid.
    pub async fn track_paid(&self, kind: &str, prefix: &str, count: usize) {
        self.everything_is("success").await;
        self.sql(format!("insert into reconciler.transactions (kind, reference, amount) select '{kind}', '{prefix}' || n, 50000 from generate_series(1, {count}) n")).await;
    }

    pub async fn everything_is(&self, status: &str) {
        self.scenario(json!({"otherwise": {"status": status, "amount": 50000}})).await;
    }

    /// `call` is "token", "inquiry", "list", or "" for all.
    pub async fn requests(&self, call: &str) -> Vec<Seen> {
        let all: Vec<Seen> = http()
            .get(format!("{}/simulator/requests", self.gateway))
            .send()
            .await
            .unwrap()
            .json()
            .await
            .unwrap();
        all.into_iter().filter(|seen| seen.call.starts_with(call)).collect()
    }

    pub async fn until_requests(&self, call: &str, count: usize) -> Vec<Seen> {
        until(&format!("{count} {call} requests"), async || {
            self.requests(call).await.len() >= count
        })
        .await;
        self.requests(call).await
    }

    pub async fn closest_pair(&self) -> i64 {
        closest_pair(&self.requests("inquiry").await)
    }
}

/// The shortest time between two inquiries about one transaction, in microseconds.
pub fn closest_pair(inquiries: &[Seen]) -> i64 {
    let mut last = HashMap::new();
    let gaps =
        inquiries.iter().filter_map(|seen| Some(seen.at - last.insert(&seen.reference, seen.at)?));
    gaps.min().expect("nothing was asked about twice")
}

fn variable(key: &str) -> String {
    format!("RECONCILER_{}", key.replace('.', "__").to_uppercase())
}

pub fn binary() -> Command {
    clean(env!("CARGO_BIN_EXE_singapay-reconciler").into())
}

/// With nothing of this machine's own settings.
fn clean(program: std::ffi::OsString) -> Command {
    let mut command = Command::new(program);
    command.env_clear().envs(std::env::vars_os().filter(|(name, _)| {
        ["PATH", "HOME", "TMPDIR", "DOCKER_HOST", "RECONCILER_POSTGRES_IMAGE"]
            .iter()
            .any(|kept| name == kept)
    }));
    command
}

pub fn http() -> reqwest::Client {
    #[allow(deprecated, reason = "the provider that the daemon uses")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE).build().unwrap()
}

pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !condition().await {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(
            (began.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(200)),
        )
        .await;
    }
}
