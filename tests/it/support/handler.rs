//! A merchant's webhook handler that is not idempotent: it fulfils an order each time that it hears
//! of it.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex},
};

use axum::{Router, extract::State, http::StatusCode, routing::post};
use sqlx::{AssertSqlSafe, PgPool};
use tokio::net::TcpListener;

use super::{Rig, Value, until};

/// What it does with one delivery.
#[derive(Clone, Copy)]
pub enum Turn {
    /// Fulfils the order, and answers with this status. With none it never answers.
    Fulfil(Option<u16>),
    /// The same without fulfilling it.
    Drop(Option<u16>),
}

pub struct Handler {
    pub url: String,
    pool: PgPool,
    /// Run with the order's reference as `$1`.
    fulfil: &'static str,
    scripts: Mutex<HashMap<String, VecDeque<Turn>>>,
    bodies: Mutex<Vec<(String, String)>>,
}

impl Handler {
    pub async fn start(rig: &Rig, fulfil: &'static str) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let handler = Arc::new(Self {
            url: format!("http://{}/hook", listener.local_addr().unwrap()),
            pool: rig.pool.clone(),
            fulfil,
            scripts: Mutex::default(),
            bodies: Mutex::default(),
        });
        let routes = Router::new().fallback(post(Self::hear)).with_state(handler.clone());
        tokio::spawn(axum::serve(listener, routes).into_future());
        handler
    }

    /// After these it fulfils and answers 200.
    pub fn script(&self, reference: &str, turns: &[Turn]) {
        self.scripts.lock().unwrap().insert(reference.into(), turns.iter().copied().collect());
    }

    /// The body of each delivery about `reference`.
    pub fn heard(&self, reference: &str) -> Vec<String> {
        let bodies = self.bodies.lock().unwrap();
        bodies.iter().filter(|(of, _)| of == reference).map(|(_, body)| body.clone()).collect()
    }

    pub async fn until_heard(&self, reference: &str, times: usize) {
        let what = format!("{reference} is heard of {times} times");
        until(&what, async || self.heard(reference).len() >= times).await;
    }

    async fn hear(State(this): State<Arc<Self>>, body: String) -> StatusCode {
        let json: Value = serde_json::from_str(&body).unwrap();
        let info = "/data/payment/additional_info";
        let places = [
            "/data/reference_number".into(),
            format!("{info}/va_number"),
            format!("{info}/payment_link/reff_no"),
            "/data/transaction/id".into(),
        ];
        let found = places.iter().find_map(|place| json.pointer(place)).unwrap();
        let reference = found.as_str().map_or_else(|| found.to_string(), String::from);
        let turn = this.scripts.lock().unwrap().get_mut(&reference).and_then(VecDeque::pop_front);
        let turn = turn.unwrap_or(Turn::Fulfil(Some(200)));
        if let Turn::Fulfil(_) = turn {
            // In a task of its own: like PHP, it goes on when the caller has gone.
            let (pool, query) = (this.pool.clone(), sqlx::query(AssertSqlSafe(this.fulfil)));
            let query = query.bind(reference.clone());
            tokio::spawn(async move { query.execute(&pool).await.unwrap() }).await.unwrap();
        }
        this.bodies.lock().unwrap().push((reference, body));
        match turn {
            Turn::Fulfil(Some(code)) | Turn::Drop(Some(code)) => code.try_into().unwrap(),
            _ => std::future::pending().await,
        }
    }
}
