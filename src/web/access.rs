//! Who is asking: Basic authentication, the console's cookie, or nobody; and the guard against other sites.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use base64::Engine;
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::Instant;

use super::{ApiError, App, AppState};
use crate::auth::{ANONYMOUS, LoginError, Role};

/// No other site can make a browser send this.
pub const CONSOLE_HEADER: &str = "x-requested-with";
const COOKIE: &str = "plcgate_login";
const MAX_LOGINS: usize = 1000;
const LOGIN_IDLE_TIME: Duration = Duration::from_secs(12 * 3600);

struct Login {
    user: String,
    /// A changed password ends the login.
    password_hash: String,
    last_used: Instant,
}

#[derive(Default)]
pub struct Logins(Mutex<HashMap<String, Login>>);

/// Somebody who may at least read.
pub struct Caller {
    pub name: String,
    pub role: Role,
}

impl Caller {
    pub fn require(&self, role: Role) -> Result<(), ApiError> {
        let status =
            if self.name == ANONYMOUS { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN };
        if self.role >= role {
            Ok(())
        } else {
            Err(ApiError(
                status,
                format!("this needs the role {}", format!("{role:?}").to_lowercase()),
            ))
        }
    }
}

pub struct Engineer(pub String);

impl From<LoginError> for ApiError {
    fn from(error: LoginError) -> Self {
        Self(
            if error == LoginError::TooMany {
                StatusCode::TOO_MANY_REQUESTS
            } else {
                StatusCode::UNAUTHORIZED
            },
            error.to_string(),
        )
    }
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// Cookies are shared between the ports of a host, so two gateways on one box each need a name of their own.
fn cookie_name(app: &App) -> String {
    format!("{COOKIE}_{}", app.settings.listen.port())
}

fn cookie<'a>(headers: &'a HeaderMap, app: &App) -> Option<&'a str> {
    let name = cookie_name(app);
    text(headers, "cookie")?
        .split(';')
        .find_map(|pair| pair.trim().strip_prefix(&name)?.strip_prefix('='))
}

pub fn refuse_cross_site(request: &Request) -> Result<(), ApiError> {
    let headers = request.headers();
    let is_same_site = match (text(headers, "sec-fetch-site"), headers.get(header::ORIGIN)) {
        (Some(site), _) => matches!(site, "same-origin" | "none"),
        (_, Some(origin)) => origin
            .to_str()
            .ok()
            .and_then(|origin| origin.split_once("://"))
            .is_some_and(|(_, host)| Some(host) == text(headers, "host")),
        (None, None) => true,
    };
    if is_same_site || request.method().is_safe() {
        Ok(())
    } else {
        Err(ApiError(StatusCode::FORBIDDEN, "requests from other sites are refused".into()))
    }
}

/// A hostile site can point its own name at our address, and would then count as the same site.
fn is_own_host(headers: &HeaderMap, app: &App) -> bool {
    let is_from_browser =
        headers.contains_key(header::ORIGIN) || headers.contains_key("sec-fetch-site");
    let host = text(headers, "host")
        .and_then(|host| crate::transport::split_host_port(host, Some(80)).ok());
    !is_from_browser
        || host.is_some_and(|(host, _)| {
            host == "localhost"
                || host.parse::<IpAddr>().is_ok()
                || app.settings.hosts.contains(&host)
        })
}

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, ApiError> {
        let (headers, users) = (&parts.headers, &app.shared.users);
        let basic = text(headers, "authorization")
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
        if let Some((_, encoded)) = basic {
            let decoded = base64::engine::general_purpose::STANDARD
                .decode(encoded.trim())
                .ok()
                .and_then(|bytes| String::from_utf8(bytes).ok());
            let (name, password) = decoded
                .as_deref()
                .and_then(|pair| pair.split_once(':'))
                .ok_or(LoginError::Wrong)?;
            let from = parts.extensions.get::<SocketAddr>().map(SocketAddr::ip);
            return Ok(Self {
                name: name.into(),
                role: users.log_in(name, password, from).await?.role,
            });
        }
        let logged_in = cookie(headers, app)
            .filter(|_| parts.method.is_safe() || headers.contains_key(CONSOLE_HEADER))
            .and_then(|token| {
                let mut logins = app.logins.0.lock();
                let login = logins
                    .get_mut(token)
                    .filter(|login| login.last_used.elapsed() < LOGIN_IDLE_TIME)?;
                login.last_used = Instant::now();
                let account = users
                    .account(&login.user)
                    .filter(|account| account.password_hash == login.password_hash)?;
                Some(Self { name: login.user.clone(), role: account.role })
            });
        let anonymous = app.settings.anonymous.map(|role| Self {
            name: ANONYMOUS.into(),
            role: if is_own_host(headers, app) { role } else { Role::Viewer },
        });
        logged_in.or(anonymous).ok_or(ApiError(StatusCode::UNAUTHORIZED, "please log in".into()))
    }
}

impl FromRequestParts<Arc<App>> for Engineer {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, ApiError> {
        let caller = Caller::from_request_parts(parts, app).await?;
        caller.require(Role::Engineer).map(|()| Self(caller.name))
    }
}

fn set_cookie(app: &App, token: &str) -> [(header::HeaderName, String); 1] {
    let (secure, expiry) = (
        if app.settings.tls { "; Secure" } else { "" },
        if token.is_empty() { "; Max-Age=0" } else { "" },
    );
    [(
        header::SET_COOKIE,
        format!("{}={token}; Path=/; HttpOnly; SameSite=Strict{secure}{expiry}", cookie_name(app)),
    )]
}

pub async fn log_in(
    State(app): AppState,
    Extension(peer): Extension<SocketAddr>,
    body: Bytes,
) -> Result<impl IntoResponse, ApiError> {
    #[derive(serde::Deserialize)]
    struct Credentials {
        user: String,
        password: String,
    }
    let Credentials { user, password } = serde_json::from_slice(&body)
        .map_err(|_| ApiError::bad_request("send {\"user\":…,\"password\":…}"))?;
    let account = app.shared.users.log_in(&user, &password, Some(peer.ip())).await?;
    let (token, mut logins) = (crate::auth::random_token(), app.logins.0.lock());
    if let Some(oldest) = logins
        .iter()
        .filter(|_| logins.len() >= MAX_LOGINS)
        .min_by_key(|(_, login)| login.last_used)
        .map(|(token, _)| token.clone())
    {
        logins.remove(&oldest);
    }
    logins.insert(
        token.clone(),
        Login {
            user: user.clone(),
            password_hash: account.password_hash,
            last_used: Instant::now(),
        },
    );
    Ok((set_cookie(&app, &token), Json(json!({ "user": user, "role": account.role }))))
}

pub async fn log_out(State(app): AppState, headers: HeaderMap) -> impl IntoResponse {
    cookie(&headers, &app).and_then(|token| app.logins.0.lock().remove(token));
    (set_cookie(&app, ""), Json(json!({ "ok": true })))
}

pub async fn who_am_i(caller: Caller) -> impl IntoResponse {
    Json(json!({ "user": caller.name, "role": caller.role }))
}
