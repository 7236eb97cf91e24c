//! Every limit of the server. `docs/opcua.md` lists them, and the Server object tells them to clients.

use std::time::Duration;

pub const CONNECTIONS: usize = 100;
pub const SESSIONS: usize = 50;
pub const FAILED_ACTIVATIONS: u8 = 5;
pub const SHORTEST_SESSION: Duration = Duration::from_secs(5);
pub const LONGEST_SESSION: Duration = Duration::from_secs(600);
pub const SHORTEST_TOKEN: Duration = Duration::from_secs(3);
pub const LONGEST_TOKEN: Duration = Duration::from_secs(3600);
/// From the first byte to an open channel.
pub const OPENING_TIME: Duration = Duration::from_secs(20);
/// How long a client may take no bytes at all.
pub const SEND_TIME: Duration = Duration::from_secs(60);

pub const CHUNK_BYTES: usize = 65_535;
pub const MESSAGE_BYTES: usize = 32 << 20;
pub const MESSAGE_BYTES_BEFORE_LOGIN: usize = 64 << 10;
pub const TEXT_BYTES: usize = 65_535;
pub const ARRAY_LENGTH: usize = 200_000;
pub const ARRAY_LENGTH_BEFORE_LOGIN: usize = 1000;
/// Writes and history reads that one connection may have under way. Past that, it is not read.
pub const REQUESTS_UNDER_WAY: usize = 1000;
pub const BYTES_UNDER_WAY: usize = 4 << 20;

pub const NODES_PER_READ: usize = 200_000;
pub const NODES_PER_WRITE: usize = crate::plant::MAX_QUEUED_WRITES;
pub const NODES_PER_BROWSE: usize = 10_000;
pub const NODES_PER_HISTORY_READ: usize = 1000;
pub const METHODS_PER_CALL: usize = 1000;
pub const REFERENCES_PER_PAGE: usize = 10_000;
pub const CONTINUATION_POINTS: usize = 1000;
pub const HISTORY_VALUES_PER_PAGE: usize = 10_000;
pub const HISTORY_VALUES_PER_RESPONSE: usize = 200_000;

pub const SUBSCRIPTIONS_PER_SESSION: usize = 200;
pub const ITEMS_PER_SUBSCRIPTION: usize = 200_000;
pub const ITEMS: usize = 1_000_000;
pub const EVENT_ITEMS: usize = 1000;
pub const TRIGGER_LINKS: usize = 200_000;
pub const PUBLISH_REQUESTS: usize = 256;
pub const NOTIFICATIONS_PER_PUBLISH: usize = 5000;
pub const BYTES_PER_PUBLISH: usize = 256 << 10;
pub const FASTEST_PUBLISHING_MS: u64 = 50;
/// The longest publishing, sampling and keep-alive interval. A lifetime may be three times that.
pub const SLOWEST_INTERVAL_MS: u64 = 3_600_000;
/// The changes of tags are pushed. Everything else is looked at, but not more often than this.
pub const FASTEST_STATE_POLLING_MS: u64 = 250;
pub const FASTEST_OTHER_POLLING_MS: u64 = 1000;
/// For the fields of alarms, in the whole server.
pub const COSTLY_SAMPLES_PER_ROUND: usize = 100;
pub const COSTLY_ROUND_MS: u64 = 20;
pub const SHORTEST_AGGREGATE_MS: u64 = 100;
pub const LONGEST_AGGREGATE_MS: u64 = 86_400_000;
pub const QUEUE_LENGTH: usize = 1000;
pub const SHORTEST_EVENT_QUEUE: usize = 100;
pub const LONGEST_EVENT_QUEUE: usize = 100_000;
pub const USUAL_EVENT_QUEUE: usize = 10_000;
/// In all queues together.
pub const QUEUED_BYTES: usize = 64 << 20;
/// Messages that wait for their acknowledgement: in one subscription, and in all together.
pub const KEPT_MESSAGES: usize = 2 * PUBLISH_REQUESTS;
pub const KEPT_BYTES_PER_SUBSCRIPTION: usize = 4 << 20;
pub const KEPT_BYTES: usize = 32 << 20;
/// How long new messages wait for a client that has come back, and may ask for lost ones.
pub const REPUBLISH_WAIT_MS: u64 = 1000;

pub const SELECT_CLAUSES: usize = 1000;
pub const WHERE_CLAUSES: usize = 100;
pub const OPERANDS: usize = 1000;
pub const COMMENT_BYTES: usize = 1024;
