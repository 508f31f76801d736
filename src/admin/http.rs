//! The read-only HTTP server of `<admin>`. Its routes are part of the interface.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use axum::extract::{Query, Request, State};
use axum::http::header::{self, HeaderMap};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use ring::digest::{SHA256, digest};
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

use super::status::Status;
use super::{Desk, Question, dashboard, metrics};
use crate::config::Admin;
use crate::lock;

/// One more connection ends the oldest, so that idle callers cannot shut others out. Each serves one request.
const MAX_CONNECTIONS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(30);
const LONGEST_REQUEST: usize = 16 << 10;
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'";

#[derive(Clone)]
pub struct Server {
    desk: Desk,
    token: Arc<Mutex<Option<String>>>,
}

impl Server {
    pub async fn start(settings: &Admin, desk: Desk) -> anyhow::Result<Server> {
        let listener = TcpListener::bind(settings.listen).await.with_context(|| {
            format!("cannot listen on {}; stop what holds it, or choose another in <admin>", settings.listen)
        })?;
        cops_pdp::ladder::keep();
        let server = Server { desk, token: Arc::new(Mutex::new(settings.token.clone())) };
        let router = Router::new()
            .route("/", get(show_dashboard))
            .route("/status", get(|server| async move { status(&server).await.map(Json) }))
            .route("/metrics", get(show_metrics))
            .layer(middleware::from_fn_with_state(server.clone(), guard))
            .route("/healthz", get(|server| async move { status(&server).await.map(|_| "ok\n") }))
            .with_state(server.clone());
        tokio::spawn(serve(listener, router));
        Ok(server)
    }

    pub fn configure(&self, settings: &Admin) {
        lock(&self.token).clone_from(&settings.token);
    }
}

async fn serve(listener: TcpListener, router: Router) {
    let mut open = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        open.drain(..open.len().saturating_sub(MAX_CONNECTIONS - 1)).for_each(|oldest| oldest.abort());
        let connection = hyper::server::conn::http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(LONGEST_REQUEST)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
        open.push_back(tokio::spawn(tokio::time::timeout(PATIENCE, connection)).abort_handle());
    }
}

/// A bearer token, or the password of basic authentication, for which browsers ask.
fn shown_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, credentials) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(credentials.trim().into()),
        "basic" => {
            Some(BASE64_STANDARD.decode(credentials.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1)?.into())
        }
        _ => None,
    }
}

/// A page from elsewhere can make its own name resolve to loopback, but cannot send another as the host.
fn names_no_other_host(headers: &HeaderMap) -> bool {
    let is_local = |host: &str| host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok();
    headers.get(header::HOST).is_none_or(|host| {
        axum::http::uri::Authority::try_from(host.as_bytes())
            .is_ok_and(|one| is_local(one.host().trim_matches(['[', ']'])))
    })
}

async fn guard(State(server): State<Server>, request: Request, next: Next) -> Response {
    // Digests are compared, so that the time taken says nothing of the token.
    let is_shown = |token: &String| {
        shown_token(request.headers())
            .is_some_and(|shown| digest(&SHA256, &shown).as_ref() == digest(&SHA256, token.as_bytes()).as_ref())
    };
    let shown = lock(&server.token).as_ref().map(is_shown);
    let mut response = match shown {
        Some(false) => {
            let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"NetQSIP\"")];
            let advice = "Give the token of <admin> as a bearer token, or as the password.\n";
            (StatusCode::UNAUTHORIZED, challenge, advice).into_response()
        }
        None if !names_no_other_host(request.headers()) => {
            (StatusCode::FORBIDDEN, "Without a token in <admin>, ask for localhost or an address.\n").into_response()
        }
        _ => next.run(request).await,
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn status(server: &State<Server>) -> Result<Status, StatusCode> {
    server.desk.ask(Question::Status).await.ok_or(StatusCode::SERVICE_UNAVAILABLE)
}

async fn show_metrics(server: State<Server>) -> Result<impl IntoResponse, StatusCode> {
    let text = metrics::encode(&status(&server).await?).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

async fn show_dashboard(
    server: State<Server>,
    Query(view): Query<dashboard::View>,
) -> Result<Html<String>, StatusCode> {
    let rungs = match view.topic.clone().zip(view.peer.clone()) {
        Some((topic, peer)) => server.desk.ask(|reply| Question::Ladder(topic, peer, reply)).await,
        None => None,
    };
    Ok(Html(dashboard::page(&status(&server).await?, &view, &rungs.unwrap_or_default()).into_string()))
}
