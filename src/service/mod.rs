//! What the gateway needs of a service: it is prepared, where it may fail, before it is run.
//!
//! Preparing reads keys and takes ports. It contacts nobody, and leaves the running service alone.

mod ports;

use std::sync::Arc;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use ports::{Listener, Ports};

/// The service as it was prepared for the config that is now in force.
pub type Current<S> = watch::Receiver<Arc<S>>;

/// A prepared service. Each reload prepares a new one.
pub trait Service: Send + Sync + Sized + 'static {
    /// Its name as a part of the supervisor.
    const NAME: &str;

    /// Whether `run` can go on with `next` in place of this, and so keep its clients.
    fn can_become(&self, next: &Self) -> bool;

    /// Is called as this takes effect. `previous` is what it replaces in place, and None at a start.
    fn on_commit(&self, _previous: Option<&Self>) {}

    /// Serves until `stop`. After a failure, it is called again.
    fn run(
        current: Current<Self>,
        stop: CancellationToken,
    ) -> impl Future<Output = anyhow::Result<()>> + Send;
}
