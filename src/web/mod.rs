//! The HTTP API and the console, which is compiled in.

mod access;
mod api;
mod metrics;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use include_dir::{Dir, include_dir};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tower::Layer;

use crate::config::{Config, HttpConfig};
use crate::state::GatewayState;
use crate::{tls, transport};

static CONSOLE: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/console");

const MAX_CONNECTIONS: usize = 256;
/// For the TLS handshake, for a request's head, and between requests.
const PATIENCE: Duration = Duration::from_secs(15);
const REQUEST_TIME: Duration = Duration::from_secs(90);
/// After this, a connection is closed once its request is answered; a stalled one is cut a minute later.
const CONNECTION_LIFE: Duration = Duration::from_secs(600);
const CONTENT_POLICY: &str =
    "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'self'";

struct App {
    shared: GatewayState,
    settings: HttpConfig,
    logins: access::Logins,
    /// History queries that may run at once.
    querying: Semaphore,
}

type AppState = State<Arc<App>>;

impl App {
    fn config(&self) -> Arc<Config> {
        self.shared.config.borrow().clone()
    }
}

struct ApiError(StatusCode, String);

impl ApiError {
    fn bad_request(message: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, message.to_string())
    }

    fn not_found(message: &str) -> Self {
        Self(StatusCode::NOT_FOUND, message.into())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({ "ok": false, "error": self.1 }))).into_response()
    }
}

pub struct Server {
    listener: TcpListener,
    acceptor: Option<TlsAcceptor>,
    router: Router,
}

impl Server {
    pub async fn bind(
        config: &HttpConfig,
        name: &str,
        certs_dir: &Path,
        shared: GatewayState,
    ) -> anyhow::Result<Self> {
        let files = config
            .tls
            .then(|| {
                config.certificate.clone().map_or_else(|| tls::own_certificate(certs_dir, name), Ok)
            })
            .transpose()?;
        let acceptor =
            files.map(|files| tls::acceptor(&files)).transpose()?.map(|(acceptor, _)| acceptor);
        let listener = TcpListener::bind(config.listen)
            .await
            .with_context(|| format!("HTTP cannot listen on {}", config.listen))?;
        tracing::info!(
            "http: the console is at {}://{}/",
            if config.tls { "https" } else { "http" },
            listener.local_addr()?
        );

        let app = App {
            shared,
            settings: config.clone(),
            logins: access::Logins::default(),
            querying: Semaphore::new(2),
        };
        let router = Router::new()
            .route("/healthz", get(health))
            .route("/metrics", get(metrics::serve))
            .nest("/api/v1", api::routes())
            .fallback(get(console))
            .layer(middleware::from_fn(guard))
            .with_state(Arc::new(app));
        Ok(Self { listener, acceptor, router })
    }

    pub fn local_address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Requests under way outlive this, since one of them may be the reload that replaces this server.
    pub async fn run(self, stop: CancellationToken) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Some((stream, peer)) =
            stop.run_until_cancelled(transport::accept(&self.listener)).await
        {
            let Ok(place) = places.clone().try_acquire_owned() else { continue };
            let (router, acceptor, stop) =
                (self.router.clone(), self.acceptor.clone(), stop.clone());
            tokio::spawn(async move {
                match acceptor {
                    None => serve(stream, peer, router, stop).await,
                    Some(acceptor) => {
                        if let Ok(Ok(stream)) = timeout(PATIENCE, acceptor.accept(stream)).await {
                            serve(stream, peer, router, stop).await;
                        }
                    }
                }
                drop(place);
            });
        }
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: SocketAddr,
    router: Router,
    stop: CancellationToken,
) {
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(64 << 10);
    let service = TowerToHyperService::new(Extension(peer).layer(router));
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => return,
        _ = timeout(CONNECTION_LIFE, stop.cancelled()) => connection.as_mut().graceful_shutdown(),
    }
    let _ = timeout(Duration::from_secs(60), connection).await;
}

async fn guard(request: Request, next: Next) -> Response {
    // A browser would answer the challenge with a login box of its own.
    let is_from_console = request.headers().contains_key(access::CONSOLE_HEADER);
    let mut response = match access::refuse_cross_site(&request) {
        Ok(()) => timeout(REQUEST_TIME, next.run(request))
            .await
            .unwrap_or_else(|_| StatusCode::REQUEST_TIMEOUT.into_response()),
        Err(refusal) => refusal.into_response(),
    };
    let challenge = (response.status() == StatusCode::UNAUTHORIZED && !is_from_console)
        .then_some((header::WWW_AUTHENTICATE, "Basic realm=\"plcgate\", charset=\"UTF-8\""));
    let always = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    for (name, value) in always.into_iter().chain(challenge) {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// A lost PLC or broker is no reason to restart the gateway, so it is none to fail this.
async fn health(State(app): AppState) -> Json<serde_json::Value> {
    Json(
        serde_json::json!({ "status": if app.shared.plant.history.usage().problem.is_none() { "ok" } else { "degraded" } }),
    )
}

async fn console(uri: Uri) -> Result<Response, ApiError> {
    let name = Some(uri.path().trim_start_matches('/'))
        .filter(|name| !name.is_empty())
        .unwrap_or("index.html");
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "",
    };
    let file = CONSOLE
        .get_file(name)
        .filter(|_| !content_type.is_empty())
        .ok_or_else(|| ApiError::not_found("there is no such page"))?;
    Ok(([(header::CONTENT_TYPE, content_type)], file.contents()).into_response())
}
