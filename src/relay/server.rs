//! The relay's ports: TLS with a login, and the classic protocol.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::frame::{Frame, MAX_HELLO_BYTES, PROTOCOL_VERSION, RefusalCause, Request};
use super::link::{self, Link};
use super::transfer::Claim;
use super::{Relay, classic};
use crate::auth::Role;
use crate::config::RelayConfig;
use crate::{tls, transport};

const LOGIN_TIME: Duration = Duration::from_secs(10);
/// Connections that have not logged in: in all, and from one address.
const MAX_STRANGERS: (usize, usize) = (128, 16);

#[derive(Clone, Default)]
struct Strangers(Arc<Mutex<HashMap<IpAddr, usize>>>);

struct Stranger(Strangers, IpAddr);

impl Strangers {
    fn admit(&self, address: IpAddr) -> Option<Stranger> {
        let mut counts = self.0.lock();
        if counts.values().sum::<usize>() >= MAX_STRANGERS.0
            || counts.get(&address) >= Some(&MAX_STRANGERS.1)
        {
            return None;
        }
        *counts.entry(address).or_default() += 1;
        Some(Stranger(self.clone(), address))
    }
}

impl Drop for Stranger {
    fn drop(&mut self) {
        let mut counts = self.0.0.lock();
        counts.entry(self.1).and_modify(|count| *count -= 1);
        counts.retain(|_, count| *count > 0);
    }
}

pub struct Server {
    relay: Arc<Relay>,
    config: RelayConfig,
    acceptor: TlsAcceptor,
    listener: TcpListener,
    classic_listener: Option<TcpListener>,
}

impl Server {
    pub async fn bind(
        config: &RelayConfig,
        name: &str,
        certs_dir: &Path,
        relay: Arc<Relay>,
    ) -> anyhow::Result<Self> {
        let files =
            config.certificate.clone().map_or_else(|| tls::own_certificate(certs_dir, name), Ok)?;
        let (acceptor, fingerprint) = tls::acceptor(&files)?;
        let bind = async |address| {
            TcpListener::bind(address)
                .await
                .with_context(|| format!("the relay cannot listen on {address}"))
        };
        let listener = bind(config.listen).await?;
        tracing::info!(
            "relay: listening on {}, with the fingerprint {fingerprint}",
            listener.local_addr()?
        );
        let mut classic_listener = None;
        if let Some(address) = config.classic_listen {
            let address = classic_listener.insert(bind(address).await?).local_addr()?;
            tracing::warn!(
                "relay: the classic protocol is on at {address}; it has no login and no encryption"
            );
        }
        Ok(Self { relay, config: config.clone(), acceptor, listener, classic_listener })
    }

    pub fn local_address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Transfers outlive this, so that a reload leaves them alone.
    pub async fn run(self, stop: CancellationToken) {
        let strangers = Strangers::default();
        let accept_classic = async || match &self.classic_listener {
            Some(listener) => transport::accept(listener).await,
            None => std::future::pending().await,
        };
        loop {
            let ((stream, peer), is_classic) = tokio::select! {
                () = stop.cancelled() => return,
                accepted = transport::accept(&self.listener) => (accepted, false),
                accepted = accept_classic() => (accepted, true),
            };
            let Some(stranger) = strangers.admit(peer.ip()) else { continue };
            if !is_classic {
                tokio::spawn(serve_tls(
                    self.relay.clone(),
                    self.acceptor.clone(),
                    stream,
                    peer,
                    stranger,
                ));
            } else if self.config.classic_allow.allows(peer) {
                tokio::spawn(serve_classic(self.relay.clone(), stream, peer, stranger));
            } else {
                tracing::warn!("relay: {} is not in classic_allow, and was dropped", peer.ip());
            }
        }
    }
}

async fn serve_classic(relay: Arc<Relay>, stream: TcpStream, peer: SocketAddr, stranger: Stranger) {
    let Ok(Some((id, client))) = timeout(LOGIN_TIME, classic::accept(stream)).await else { return };
    drop(stranger);
    let user = format!("a classic client at {}", peer.ip());
    relay
        .transfer(client, Claim { id: &id, user: &user, from: peer.to_string(), is_classic: true })
        .await;
}

async fn serve_tls(
    relay: Arc<Relay>,
    acceptor: TlsAcceptor,
    stream: TcpStream,
    peer: SocketAddr,
    stranger: Stranger,
) {
    let greeting = async {
        let mut framing = link::framed(acceptor.accept(stream).await.ok()?, MAX_HELLO_BYTES);
        let hello = Frame::decode(framing.next().await?.ok()?.freeze())?;
        Some((framing, hello))
    };
    let Ok(Some((framing, Frame::Hello { version, user, password, request }))) =
        timeout(LOGIN_TIME, greeting).await
    else {
        return;
    };
    let checked = check_login(&relay, version, &user, &password, &request, peer.ip()).await;
    let client = Link::over(
        framing,
        if matches!(request, Request::Uplink | Request::Answer { .. }) {
            "the site"
        } else {
            "the client"
        },
    );
    if let Err(refusal) = checked {
        client.send(refusal).await;
        // Its place stays taken for as long as the connection lives.
        let Link { sender, mut receiver } = client;
        drop(sender);
        let _ = timeout(Duration::from_secs(2), receiver.recv()).await;
        return;
    }
    drop(stranger);
    match request {
        Request::Connect { id } => {
            relay
                .transfer(
                    client,
                    Claim { id: &id, user: &user, from: peer.to_string(), is_classic: false },
                )
                .await
        }
        Request::List => client.send(Frame::Offers { offers: relay.offers() }).await,
        Request::End { id } if relay.end(&id, &user) => {
            client.send(Frame::Notice { text: "the transfer was ended".into() }).await
        }
        Request::End { .. } => {
            client
                .send(Frame::refused(
                    RefusalCause::Unknown,
                    "nobody holds this id through this relay",
                ))
                .await
        }
        Request::Uplink => relay.serve_site(&user, client).await,
        Request::Answer { token } => {
            _ = relay.awaited.lock().remove(&token).map(|caller| caller.send(client))
        }
    }
}

async fn check_login(
    relay: &Relay,
    version: u32,
    user: &str,
    password: &str,
    request: &Request,
    from: IpAddr,
) -> Result<(), Frame> {
    let refuse = |reason: &dyn ToString| Frame::refused(RefusalCause::Login, reason.to_string());
    if version != PROTOCOL_VERSION {
        return Err(Frame::refused(
            RefusalCause::Other,
            format!("this relay speaks version {PROTOCOL_VERSION} of the protocol, not {version}"),
        ));
    }
    match request {
        Request::Answer { token } => relay
            .awaited
            .lock()
            .contains_key(token)
            .then_some(())
            .ok_or_else(|| refuse(&"nobody waits for this call")),
        Request::Uplink => {
            let hash = relay.sites.lock().get(user).map(|site| site.config.password_hash.clone());
            relay
                .users
                .verify(&format!("site:{user}"), hash.as_deref(), password, Some(from))
                .await
                .map_err(|error| refuse(&error))
        }
        _ => match relay
            .users
            .log_in(user, password, Some(from))
            .await
            .map_err(|error| refuse(&error))?
            .role
        {
            Role::Engineer => Ok(()),
            _ => Err(refuse(&"the relay is for users with the role engineer")),
        },
    }
}
