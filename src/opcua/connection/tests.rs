//! What depends on time, on the virtual clock. `tests/peers/test_opcua_security.py` has the rest.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use opcua_types::*;
use tokio::time::{Instant, sleep};

use crate::opcua::fuzz::client::{Client, Stop, ask};
use crate::opcua::fuzz::gateway::Gateway;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

async fn with_client(test: impl AsyncFnOnce(&Gateway, &mut Client)) {
    Gateway::run(async |gateway| {
        Client::connect(gateway, async |client| {
            client.patience = seconds(1000);
            test(gateway, client).await;
        })
        .await;
    })
    .await;
}

async fn log_in(client: &mut Client, token: Duration, session: Duration) {
    client.greet().await.unwrap();
    client.open(token).await.unwrap();
    client.create_session(session).await.unwrap();
    client.activate(ExtensionObject::null()).await.unwrap();
}

async fn read(client: &mut Client) -> Result<(), Stop> {
    let state = NodeId::from(VariableId::Server_ServerStatus_State);
    ask!(client, ReadRequest { nodes_to_read: Some(vec![state.into()]) }).map(drop)
}

/// The status of the ERR that comes next, and the seconds until then.
async fn end_of(client: &mut Client) -> (StatusCode, u64) {
    let start = Instant::now();
    let Err(Stop::Closed(status)) = client.receive().await else { panic!("it is still open") };
    (status, start.elapsed().as_secs())
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_opens_no_channel_is_closed() {
    for greets in [false, true] {
        with_client(async |_, client| {
            if greets {
                client.greet().await.unwrap();
            }
            assert_eq!(end_of(client).await, (StatusCode::BadTimeout, 20));
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_channel_ends_a_quarter_after_its_last_tokens_lifetime() {
    with_client(async |_, client| {
        log_in(client, seconds(40), seconds(600)).await;
        sleep(seconds(49)).await;
        read(client).await.unwrap();
        client.open(seconds(80)).await.unwrap();
        assert_eq!(end_of(client).await, (StatusCode::BadSecureChannelClosed, 100));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_old_token_is_sent_with_for_its_lifetime_and_taken_a_quarter_longer() {
    with_client(async |_, client| {
        log_in(client, seconds(40), seconds(600)).await;
        let old = client.channel.token_id();
        sleep(seconds(30)).await;
        client.open(seconds(40)).await.unwrap();
        let new = client.channel.token_id();
        client.channel.set_token_id(old);
        for (wait, token) in [(9, old), (2, new), (8, new)] {
            sleep(seconds(wait)).await;
            read(client).await.unwrap();
            assert_eq!(client.answered_with, token);
        }
        sleep(seconds(2)).await;
        assert_eq!(read(client).await, Err(Stop::Closed(StatusCode::BadSecureChannelTokenUnknown)));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_session_ends_when_it_is_not_used_for_its_timeout() {
    for (asked, granted) in [(1, 5), (30, 30), (0, 600), (9000, 600)] {
        with_client(async |_, client| {
            log_in(client, seconds(3600), seconds(asked)).await;
            for _ in 0..2 {
                sleep(seconds(granted - 1)).await;
                read(client).await.unwrap();
            }
            sleep(seconds(granted + 2)).await;
            assert_eq!(read(client).await, Err(Stop::Fault(StatusCode::BadSessionIdInvalid)));
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_takes_no_data_loses_its_connection() {
    with_client(async |gateway, client| {
        log_in(client, seconds(3600), seconds(600)).await;
        let nodes = vec![NodeId::from(VariableId::Server_NamespaceArray).into(); 2000];
        let request = ReadRequest {
            request_header: client.header(),
            nodes_to_read: Some(nodes),
            ..ReadRequest::default()
        };
        client.send(&request).await;
        let id = client.channel.secure_channel_id();
        sleep(seconds(59)).await;
        assert!(gateway.server.lock().has_connection(id));
        sleep(seconds(2)).await;
        assert!(!gateway.server.lock().has_connection(id));
    })
    .await;
}

/// Whether a write is carried out that is stamped now, and arrives after `stall`.
async fn is_written(gateway: &Gateway, client: &mut Client, stall: Duration, hint: u32) -> bool {
    let value = WriteValue {
        node_id: NodeId::new(2, "plc.speed"),
        attribute_id: AttributeId::Value as u32,
        value: DataValue::value_only(7),
        ..WriteValue::default()
    };
    let request_header = RequestHeader { timeout_hint: hint, ..client.header() };
    let before = gateway.writes.load(Relaxed);
    sleep(stall).await;
    client.ask(&WriteRequest { request_header, nodes_to_write: Some(vec![value]) }).await.unwrap();
    gateway.writes.load(Relaxed) > before
}

#[tokio::test(start_paused = true)]
async fn a_write_that_was_held_up_on_the_link_is_not_carried_out() {
    with_client(async |gateway, client| {
        log_in(client, seconds(3600), seconds(600)).await;
        for (stall, hint, is_in_time) in [(30, 0, false), (3, 0, true), (3, 1500, false)] {
            sleep(seconds(1)).await;
            assert!(is_written(gateway, client, Duration::ZERO, hint).await);
            sleep(seconds(1)).await;
            assert_eq!(is_written(gateway, client, seconds(stall), hint).await, is_in_time);
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_held_up_write_with_the_stamp_of_the_request_before_it_is_not_carried_out() {
    with_client(async |gateway, client| {
        log_in(client, seconds(3600), seconds(600)).await;
        sleep(seconds(1)).await;
        read(client).await.unwrap();
        assert!(!is_written(gateway, client, seconds(30), 0).await);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_link_that_stalls_again_and_again_is_not_taken_for_a_clock_that_was_set() {
    with_client(async |gateway, client| {
        log_in(client, seconds(3600), seconds(600)).await;
        sleep(seconds(1)).await;
        for _ in 0..2 {
            assert!(!is_written(gateway, client, seconds(30), 0).await);
        }
    })
    .await;
}
