//! An upload or a download ends when its user loses the role that it needs.
//!
//! Only the bodies are cut. A handler that has its whole request runs to its end, so that no write
//! or edit is left half done.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use hyper::body::{Frame, SizeHint};
use parking_lot::Mutex;

use super::{ApiError, refusal};
use crate::auth::{Login, Role};

struct Needed {
    login: Login,
    role: Role,
}

#[derive(Default)]
struct State {
    /// None until the handler has asked who is calling, and for anonymous callers.
    needed: Option<Needed>,
    /// Why a body was cut.
    refusal: Option<ApiError>,
}

/// The rights that one request depends on.
#[derive(Clone, Default)]
pub struct RequestRights(Arc<Mutex<State>>);

impl RequestRights {
    pub fn depend_on(&self, login: &Login, role: Role) {
        let mut state = self.0.lock();
        if state.needed.as_ref().is_none_or(|needed| needed.role < role) {
            state.needed = Some(Needed { login: login.clone(), role });
        }
    }

    fn check(&self) -> Result<(), axum::Error> {
        let state = &mut *self.0.lock();
        match &state.needed {
            Some(Needed { login, role }) if !login.has(*role) => {
                state.refusal = Some(refusal(login, *role));
                Err(axum::Error::new("the user's rights have ended"))
            }
            _ => Ok(()),
        }
    }

    fn guard(&self, body: Body) -> Body {
        Body::new(GuardedBody { body, rights: self.clone() })
    }
}

struct GuardedBody {
    body: Body,
    rights: RequestRights,
}

impl HttpBody for GuardedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.rights.check()?;
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub async fn end_with_login(mut request: Request, next: Next) -> Response {
    let rights = RequestRights::default();
    request.extensions_mut().insert(rights.clone());
    let response = next.run(request.map(|body| rights.guard(body))).await;
    if let Some(refusal) = rights.0.lock().refusal.take() {
        return refusal.into_response();
    }
    // A finished answer is sent: it may be that of the very reload that ended the login.
    let is_streamed = response.body().size_hint().exact().is_none();
    if is_streamed { response.map(|body| rights.guard(body)) } else { response }
}

#[cfg(test)]
mod tests {
    use axum::routing::get;
    use axum::{Extension, Router, middleware};
    use futures_util::{StreamExt, stream};
    use tower::ServiceExt;

    use super::*;
    use crate::auth::{Account, Users, hash_password};

    #[tokio::test]
    async fn a_download_goes_on_with_a_lower_role_and_fails_when_the_login_ends() {
        let password_hash = hash_password("right").unwrap();
        let alice = |role| ("alice".into(), Account { password_hash: password_hash.clone(), role });
        let users = Users::new([alice(Role::Engineer)].into());
        let login = users.log_in("alice", "right", None).await.unwrap();
        let endless = async move |Extension(rights): Extension<RequestRights>| {
            rights.depend_on(&login, Role::Viewer);
            Body::from_stream(stream::repeat_with(|| std::io::Result::Ok("row")))
        };
        let router =
            Router::new().route("/", get(endless)).layer(middleware::from_fn(end_with_login));
        let response = router.oneshot(Request::new(Body::empty())).await.unwrap();
        let mut rows = response.into_body().into_data_stream();

        users.replace([alice(Role::Viewer)].into());
        assert_eq!(rows.next().await.unwrap().unwrap(), "row");
        users.replace([].into());
        assert!(rows.next().await.unwrap().is_err());
    }
}
