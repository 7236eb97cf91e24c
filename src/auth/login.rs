//! The handle that a service keeps for as long as it acts for a user.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::watch;

use super::Role;

/// Cheap to clone. Ask it for the role at each request, since a reload can change or end it.
#[derive(Clone, Debug)]
pub struct Login(Arc<Rights>);

#[derive(Debug)]
struct Rights {
    id: u64,
    name: String,
    /// None once the login has ended.
    role: watch::Sender<Option<Role>>,
}

impl Login {
    pub(super) fn new(name: &str, role: Role) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self(Arc::new(Rights {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            name: name.into(),
            role: watch::Sender::new(Some(role)),
        }))
    }

    /// The same for all logins of one user with one password, and never used again after they end.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The present role, or None once the user was removed or the password was changed.
    pub fn role(&self) -> Option<Role> {
        *self.0.role.borrow()
    }

    pub fn has(&self, role: Role) -> bool {
        self.role() >= Some(role)
    }

    /// Waits until the login no longer has `role`. With `Role::Viewer`, that is its end.
    pub async fn loses(&self, role: Role) {
        let _ = self.0.role.subscribe().wait_for(|present| *present < Some(role)).await;
    }

    pub(super) fn set_role(&self, role: Role) {
        self.0.role.send_replace(Some(role));
    }

    pub(super) fn end(&self) {
        self.0.role.send_replace(None);
    }
}
