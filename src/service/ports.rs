//! The listening sockets. They belong to the gateway and not to a service, so a socket stays open
//! for as long as any service wants its address, through restarts and reloads.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use anyhow::{Context, bail};
use socket2::{Domain, Socket, Type};

/// After a power cut, every dial-in module calls at once.
const BACKLOG: i32 = 1024;

/// A service's use of a socket. It does not keep the socket open.
#[derive(Clone)]
pub struct Listener {
    socket: Weak<Socket>,
    /// With the port that was chosen, if the config says 0.
    pub address: SocketAddr,
}

impl PartialEq for Listener {
    fn eq(&self, other: &Self) -> bool {
        self.socket.ptr_eq(&other.socket)
    }
}

impl Listener {
    /// A second handle on the socket. Clients that connect while there is none wait in its queue.
    pub fn open(&self) -> io::Result<tokio::net::TcpListener> {
        let socket = self.socket.upgrade().ok_or(io::ErrorKind::NotConnected)?;
        tokio::net::TcpListener::from_std(socket.try_clone()?.into())
    }
}

#[derive(Clone)]
struct Port {
    service: &'static str,
    configured: SocketAddr,
    bound: SocketAddr,
    socket: Arc<Socket>,
}

/// The sockets of one config.
#[derive(Clone, Default)]
pub struct Ports(Vec<Port>);

impl Ports {
    /// Takes the address over from `running`, or else binds it. A new socket needs `listen` next.
    pub fn take(
        &mut self,
        service: &'static str,
        address: SocketAddr,
        running: &Self,
    ) -> anyhow::Result<Listener> {
        if let Some(other) = self.0.iter().find(|port| overlaps(port.bound, address)) {
            bail!("{service} cannot listen on {address}: {} uses that port", other.service);
        }
        let is_wanted = |port: &&Port| match address.port() {
            0 => port.service == service && port.configured == address,
            _ => port.bound == address,
        };
        let port = match running.0.iter().find(is_wanted) {
            Some(port) => Port { service, configured: address, ..port.clone() },
            None => running.bind(service, address).with_context(|| refusal(service, address))?,
        };
        let listener = Listener { socket: Arc::downgrade(&port.socket), address: port.bound };
        self.0.push(port);
        Ok(listener)
    }

    /// This comes last in preparing, since a new socket may draw clients away from a running one.
    pub fn listen(&self, running: &Self) -> anyhow::Result<()> {
        let is_new = |new: &&Port| !running.0.iter().any(|old| old.bound == new.bound);
        self.0.iter().filter(is_new).try_for_each(|port| {
            running
                .share_with(&port.socket, port.bound, || port.socket.listen(BACKLOG))
                .with_context(|| refusal(port.service, port.configured))
        })
    }

    fn bind(&self, service: &'static str, address: SocketAddr) -> io::Result<Port> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(cfg!(unix))?;
        socket.set_nonblocking(true)?;
        self.share_with(&socket, address, || socket.bind(&address.into()))?;
        let bound = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok(Port { service, configured: address, bound, socket: Arc::new(socket) })
    }

    /// Lets `new` take a port beside our own sockets on it, as when 127.0.0.1:80 becomes 0.0.0.0:80.
    /// The port is shared only during `step`, so that no other program can join.
    fn share_with(
        &self,
        new: &Socket,
        address: SocketAddr,
        step: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let in_the_way = self.0.iter().filter(|port| overlaps(port.bound, address));
        let mut sockets: Vec<&Socket> = in_the_way.map(|port| &*port.socket).collect();
        if sockets.is_empty() {
            return step();
        }
        sockets.push(new);
        let share = |is_shared| sockets.iter().try_for_each(|socket| set_shared(socket, is_shared));
        let outcome = share(true).and_then(|()| step());
        outcome.and(share(false))
    }
}

fn refusal(service: &str, address: SocketAddr) -> String {
    format!("{service} cannot listen on {address}")
}

/// Whether a client's connection could be meant for both.
fn overlaps(a: SocketAddr, b: SocketAddr) -> bool {
    let covers = |wide: SocketAddr, other: SocketAddr| {
        wide.ip().is_unspecified() && (wide.is_ipv6() || other.ip().to_canonical().is_ipv4())
    };
    let is_same_host = a.ip().to_canonical() == b.ip().to_canonical();
    a.port() == b.port() && (is_same_host || covers(a, b) || covers(b, a))
}

#[cfg(unix)]
fn set_shared(socket: &Socket, is_shared: bool) -> io::Result<()> {
    socket.set_reuse_port(is_shared)
}

/// Windows lets one user's sockets overlap as they are.
#[cfg(not(unix))]
fn set_shared(_: &Socket, _: bool) -> io::Result<()> {
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, TcpListener, TcpStream};

    use super::{Listener, Ports, overlaps};

    fn prepare(address: SocketAddr, running: &Ports) -> (Ports, Listener) {
        let mut ports = Ports::default();
        let listener = ports.take("HTTP", address, running).unwrap();
        ports.listen(running).unwrap();
        (ports, listener)
    }

    #[tokio::test]
    async fn a_port_moves_between_one_address_and_all_and_is_shared_with_nobody_else() {
        let (mut running, mut old) = prepare("127.0.0.1:0".parse().unwrap(), &Ports::default());
        let local = old.address;
        for address in [SocketAddr::from(([0, 0, 0, 0], local.port())), local] {
            let (ports, new) = prepare(address, &running);
            assert!(TcpListener::bind(local).is_err());
            assert!(
                running.0.iter().chain(&ports.0).all(|port| !port.socket.reuse_port().unwrap())
            );
            running = ports;
            assert!(old.open().is_err());
            let client = TcpStream::connect(local).unwrap();
            assert_eq!(new.open().unwrap().accept().await.unwrap().1, client.local_addr().unwrap());
            old = new;
        }
    }

    #[test]
    fn port_0_keeps_the_port_that_was_chosen() {
        let any = "127.0.0.1:0".parse().unwrap();
        let (running, old) = prepare(any, &Ports::default());
        let (mut ports, new) = prepare(any, &running);
        assert!(new == old);
        assert!(ports.take("the relay", any, &running).unwrap() != old);
    }

    #[test]
    fn addresses_overlap_when_a_client_could_mean_both() {
        for (a, b, expected) in [
            ("127.0.0.1:80", "127.0.0.1:80", true),
            ("127.0.0.1:80", "127.0.0.1:81", false),
            ("127.0.0.1:80", "127.0.0.2:80", false),
            ("127.0.0.1:80", "0.0.0.0:80", true),
            ("127.0.0.1:80", "[::]:80", true),
            ("127.0.0.1:80", "[::ffff:127.0.0.1]:80", true),
            ("0.0.0.0:80", "[::]:80", true),
            ("0.0.0.0:80", "[::1]:80", false),
        ] {
            let [a, b] = [a, b].map(|text| text.parse().unwrap());
            assert_eq!([overlaps(a, b), overlaps(b, a)], [expected; 2], "{a} and {b}");
        }
    }
}
