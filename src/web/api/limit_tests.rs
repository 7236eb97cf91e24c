//! The server's limits of connections and time, on the virtual clock.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::config::Config;
use crate::gateway::{Duty, Gateway};
use crate::supervisor::Supervisor;

const HEALTH: &str = "GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n";

async fn with_server(users: &str, test: impl AsyncFnOnce(SocketAddr)) {
    let folder = tempfile::tempdir().unwrap();
    let text = format!("[http]\nlisten = '127.0.0.1:0'\nanonymous = 'write'\n{users}");
    let config = Config::parse(&folder.path().join("c.toml"), &text, Vec::new()).unwrap();
    let supervisor = Supervisor::default();
    let gateway = Gateway::start(config, Duty::Everything, &supervisor).await.unwrap();
    let address = gateway.addresses().http.unwrap();
    let hangups = Notify::new();
    let testing = async {
        test(address).await;
        supervisor.stop_token().cancel();
    };
    tokio::join!(gateway.run(&hangups), testing).0.unwrap();
}

async fn send(address: SocketAddr, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let _ = stream.write_all(text.as_bytes()).await;
    stream
}

/// Empty if the connection is closed without one.
async fn answer(stream: &mut TcpStream) -> String {
    let mut bytes = [0; 2000];
    let len = stream.read(&mut bytes).await.unwrap_or(0);
    String::from_utf8_lossy(&bytes[..len]).into()
}

/// Sends the start of a request, and returns the whole seconds until the server gives up, and its answer.
async fn stall(address: SocketAddr, start: &str) -> (u64, String) {
    let mut stream = send(address, start).await;
    tokio::time::pause();
    let began = Instant::now();
    // Small steps keep the clock from jumping while the answer is on its way.
    let answer = loop {
        match tokio::time::timeout(Duration::from_millis(20), answer(&mut stream)).await {
            Ok(answer) => break answer,
            Err(_) => assert!(began.elapsed().as_secs() < 200, "the server waits for ever"),
        }
    };
    let seconds = began.elapsed().as_secs_f64().round() as u64;
    tokio::time::resume();
    (seconds, answer)
}

#[tokio::test]
async fn a_request_has_15_s_for_its_head_and_90_s_in_all() {
    with_server("", async |address| {
        assert_eq!(stall(address, "GET /healthz HTTP/1.1\r\n").await, (15, String::new()));
        let write = "PUT /api/v1/tags/a/b HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n1";
        let (seconds, answer) = stall(address, write).await;
        assert_eq!((seconds, &answer[..12]), (90, "HTTP/1.1 408"));
    })
    .await;
}

#[tokio::test]
async fn an_upload_may_pause_for_15_s() {
    let hash = crate::auth::hash_password("password").unwrap();
    let users = format!("[users.a]\nrole = 'engineer'\npassword_hash = '{hash}'");
    with_server(&users, async |address| {
        let body = r#"{"user":"a","password":"password"}"#;
        let head = format!("POST /api/v1/login HTTP/1.1\r\nContent-Length: {}", body.len());
        let login = answer(&mut send(address, &format!("{head}\r\n\r\n{body}")).await).await;
        let cookie = login.split_once("set-cookie: ").unwrap().1.split_once(';').unwrap().0;
        let upload = format!(
            "PUT /api/v1/config/devices/a/tag-file HTTP/1.1\r\nCookie: {cookie}\r\n\
             X-Requested-With: test\r\nContent-Length: 9\r\n\r\nname"
        );
        let (seconds, answer) = stall(address, &upload).await;
        assert_eq!((seconds, &answer[..12]), (15, "HTTP/1.1 408"));
    })
    .await;
}

#[tokio::test]
async fn there_may_be_256_connections() {
    with_server("", async |address| {
        let mut held = Vec::new();
        for _ in 0..256 {
            let mut stream = send(address, HEALTH).await;
            assert!(answer(&mut stream).await.starts_with("HTTP/1.1 200"));
            // A request under way keeps the connection open for longer than an idle one.
            let write = "PUT /api/v1/tags/a/b HTTP/1.1\r\nContent-Length: 9\r\n\r\n";
            stream.write_all(write.as_bytes()).await.unwrap();
            held.push(stream);
        }
        assert_eq!(answer(&mut send(address, HEALTH).await).await, "");
        held.pop();
        let freed = async { while answer(&mut send(address, HEALTH).await).await.is_empty() {} };
        tokio::time::timeout(Duration::from_secs(60), freed).await.unwrap();
    })
    .await;
}

#[test]
fn by_default_only_this_machine_is_served_and_it_must_log_in() {
    let http = crate::testing::config("[http]").http.unwrap();
    assert_eq!(http.listen.to_string(), "127.0.0.1:8080");
    assert!(http.anonymous.is_none() && !http.tls && http.hosts.is_empty());
}
