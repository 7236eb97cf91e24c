//! Queues that share one limit on their memory. A subscription that stalls cannot take the room of the others.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub trait Weighed {
    /// Roughly its bytes in memory. It must not change while the entry is queued.
    fn weight(&self) -> usize;
}

struct Account {
    used: AtomicUsize,
    limit: usize,
    /// The budget of which this is a share.
    whole: Option<Budget>,
}

#[derive(Clone)]
pub struct Budget(Arc<Account>);

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Account { used: AtomicUsize::new(0), limit, whole: None }))
    }

    /// For the queues of one subscription.
    pub fn share(&self) -> Self {
        let whole = Some(self.clone());
        Self(Arc::new(Account { used: AtomicUsize::new(0), limit: self.0.limit, whole }))
    }

    /// Anyone may fill three quarters. The last quarter is kept for all shares in equal parts.
    fn is_exceeded(&self) -> bool {
        let limit = self.0.limit;
        let whole = self.0.whole.as_ref().unwrap_or(self);
        let reserve = limit / 4;
        let own_part = || reserve / Arc::strong_count(&whole.0);
        whole.used() > limit || whole.used() > limit - reserve && self.used() > own_part()
    }

    /// Queues change only under the server's lock, so the slower atomic addition is not needed.
    fn count(&self, change: impl Fn(usize) -> usize) {
        for budget in [self].into_iter().chain(&self.0.whole) {
            budget.0.used.store(change(budget.used()), Relaxed);
        }
    }

    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }
}

pub struct Fifo<T: Weighed> {
    entries: VecDeque<T>,
    budget: Budget,
}

impl<T: Weighed> Fifo<T> {
    pub fn new(budget: &Budget) -> Self {
        Self { entries: VecDeque::new(), budget: budget.clone() }
    }

    /// The queues together hold more than they may.
    pub fn is_over_budget(&self) -> bool {
        self.budget.is_exceeded()
    }

    pub fn push(&mut self, entry: T) {
        let weight = entry.weight();
        self.budget.count(|used| used + weight);
        if self.entries.capacity() == 0 {
            // Most queues never hold a second entry.
            self.entries.reserve_exact(1);
        }
        self.entries.push_back(entry);
    }

    pub fn remove(&mut self, index: usize) -> Option<T> {
        let entry = self.entries.remove(index)?;
        let weight = entry.weight();
        self.budget.count(|used| used - weight);
        if self.entries.is_empty() {
            self.entries.shrink_to(16);
        }
        Some(entry)
    }

    pub fn pop_oldest(&mut self) -> Option<T> {
        self.remove(0)
    }

    pub fn pop_newest(&mut self) -> Option<T> {
        self.remove(self.entries.len().checked_sub(1)?)
    }

    pub fn oldest_mut(&mut self) -> Option<&mut T> {
        self.entries.front_mut()
    }

    pub fn clear(&mut self) {
        while self.pop_oldest().is_some() {}
    }
}

impl<T: Weighed> std::ops::Deref for Fifo<T> {
    type Target = VecDeque<T>;

    fn deref(&self) -> &VecDeque<T> {
        &self.entries
    }
}

impl<T: Weighed> Drop for Fifo<T> {
    fn drop(&mut self) {
        self.clear();
    }
}
