//! The handle that a service keeps for as long as it acts for a user.

use std::sync::Arc;

use tokio::sync::watch;

use super::Role;

/// Cheap to clone. Ask it for the role at each request, since a reload can change or end it.
#[derive(Clone, Debug)]
pub struct Login(Arc<Rights>);

#[derive(Debug)]
struct Rights {
    name: String,
    /// None once the login has ended.
    role: watch::Sender<Option<Role>>,
}

impl Login {
    pub(super) fn new(name: &str, role: Role) -> Self {
        Self(Arc::new(Rights { name: name.into(), role: watch::Sender::new(Some(role)) }))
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
