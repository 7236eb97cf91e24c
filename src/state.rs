//! What a running gateway shares with its services. It outlives every reload.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::alarm::Alarms;
use crate::auth::Users;
use crate::config::Config;
use crate::mqtt;
use crate::plant::Plant;
use crate::relay::Relay;
use crate::reload::Reloads;
use crate::time::Timestamp;

#[derive(Clone)]
pub struct GatewayState {
    pub plant: Arc<Plant>,
    pub users: Arc<Users>,
    pub alarms: Arc<Alarms>,
    pub relay: Arc<Relay>,
    pub mqtt: Arc<Mutex<mqtt::Status>>,
    pub config: watch::Receiver<Arc<Config>>,
    pub reloads: Reloads,
    pub started: Timestamp,
}
