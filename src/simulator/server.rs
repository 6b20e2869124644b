//! Turns requests into replies.

use std::{
    convert::Infallible,
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::{DefaultBodyLimit, State},
    http::{HeaderName, HeaderValue, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
    routing::{get, post},
    serve::ListenerExt,
};
use serde_json::{Value, json};
use tokio::{net::TcpListener, time::sleep};

use super::{
    auth::{authorize, issue_token, refusal},
    lists,
    records::record,
    routes::Route,
    scenario::{Call, Kind, Reply, Scenario},
    world::World,
};

#[derive(Clone)]
struct Shared(Arc<Mutex<World>>);

impl Shared {
    fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub async fn serve(listener: TcpListener, scenario: Scenario) -> io::Result<()> {
    let mut world = World::new();
    world.learn(scenario);
    let routes = Router::new()
        .route("/simulator/scenario", post(learn))
        .route(
            "/simulator/requests",
            get(async |State(shared): State<Shared>| Json(shared.world().requests.clone())),
        )
        .fallback(answer)
        .layer(DefaultBodyLimit::max(64 << 20))
        .with_state(Shared(Arc::new(Mutex::new(world))));
    axum::serve(listener.tap_io(|socket| drop(socket.set_nodelay(true))), routes).await
}

async fn learn(
    State(shared): State<Shared>,
    body: Bytes,
) -> Result<StatusCode, (StatusCode, String)> {
    let scenario = serde_json::from_slice(&body)
        .map_err(|error| (StatusCode::BAD_REQUEST, format!("{error}\n")))?;
    shared.world().learn(scenario);
    Ok(StatusCode::NO_CONTENT)
}

async fn answer(State(shared): State<Shared>, request: Parts, body: Bytes) -> Response {
    let Some(route) = Route::find(&request.method, &request.uri, &body) else {
        return respond(&refusal(404, None, "Not found"), false, None);
    };
    let reply = choose(&mut shared.world(), &request, &route).unwrap_or_else(|refusal| *refusal);
    if reply.delay_ms > 0 {
        sleep(Duration::from_millis(reply.delay_ms)).await;
    }

    let world = &mut *shared.world();
    let is_error = reply.status.is_none() && (reply.code.is_some() || reply.http.is_some());
    let mut response = match (route.call, route.kind) {
        _ if is_error || reply.body.is_some() || reply.drip => respond(&reply, route.is_v2(), None),
        (Call::List, _) => Json(lists::page(world, &route)).into_response(),
        (_, Some(kind)) => respond(
            &reply,
            route.is_v2(),
            Some(record(kind, &route.reference, &reply, world.now())),
        ),
        (_, None) => match issue_token(world, &request, &body) {
            Ok(token) => respond(&reply, false, Some(token)),
            Err(refusal) => respond(&refusal, false, None),
        },
    };
    if world.gateway.clock_offset_hours != 0 {
        response.headers_mut().extend(
            httpdate::fmt_http_date(world.now().into())
                .parse()
                .ok()
                .map(|date| (header::DATE, date)),
        );
    }
    response
}

fn choose(world: &mut World, request: &Parts, route: &Route) -> Result<Reply, Box<Reply>> {
    world.note(route, request.uri.to_string());
    let fault = world.fault(route);
    let delay_ms = fault.as_ref().map_or(0, |fault| fault.delay_ms);
    // A fault that is only a delay lets the request go on.
    if let Some(fault) = fault.filter(|fault| {
        fault.drip
            || fault.http.is_some()
            || fault.code.is_some()
            || fault.body.is_some()
            || fault.status.is_some()
    }) {
        return Ok(fault);
    }
    if route.call != Call::Token {
        authorize(world, &request.headers, route)?;
    }
    if route.call != Call::Inquiry {
        return Ok(Reply { delay_ms, ..Reply::default() });
    }
    if route.va_route.zip(world.gateway.va_route).is_some_and(|(asked, served)| asked != served) {
        return Err(refusal(404, None, "Not found"));
    }
    let incomplete =
        route.kind == Some(Kind::QrisPayout) && (route.scope.is_none() || route.r#type.is_none());
    if incomplete
        || route.reference.is_empty()
        || request.method == "POST" && route.reference.chars().count() > 64
    {
        return Err(refusal(422, Some("SP018"), "Validation error"));
    }
    let reply = world
        .play(route)
        .ok_or_else(|| refusal(404, route.is_v2().then_some("SP009"), "Transaction not found"))?;
    Ok(Reply { delay_ms: delay_ms.max(reply.delay_ms), ..reply })
}

fn respond(reply: &Reply, v2: bool, data: Option<Value>) -> Response {
    let status =
        reply.http.and_then(|http| StatusCode::from_u16(http).ok()).unwrap_or(StatusCode::OK);
    let message =
        reply.message.as_deref().unwrap_or(if data.is_some() { "Successful" } else { "Error" });
    let code = reply.code.as_deref().or((v2 && data.is_some()).then_some("SP000"));
    let mut envelope = match (code, &data) {
        (Some(code), _) => {
            json!({"response_code": code, "response_message": message, "data": null})
        }
        (None, Some(_)) => json!({"status": status.as_u16(), "success": true}),
        (None, None) => {
            let error = json!({"code": status.as_u16(), "message": message});
            json!({"status": status.as_u16(), "success": false, "error": error})
        }
    };
    if let Some(data) = data {
        envelope["data"] = data;
    }
    let body = if reply.drip {
        Body::from_stream(futures_util::stream::unfold((), async |()| {
            sleep(Duration::from_millis(200)).await;
            Some((Ok::<_, Infallible>(" "), ()))
        }))
    } else {
        reply
            .body
            .clone()
            .or_else(|| serde_json::to_string(&envelope).ok())
            .unwrap_or_default()
            .into()
    };
    let mut response =
        (status, [(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))], body)
            .into_response();
    let extra = reply
        .headers
        .iter()
        .filter_map(|(name, value)| Some((name.parse::<HeaderName>().ok()?, value.parse().ok()?)));
    response.headers_mut().extend(extra);
    response
}
