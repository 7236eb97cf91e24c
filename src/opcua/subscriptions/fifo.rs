//! Queues that share one limit on their memory.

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
}

#[derive(Clone)]
pub struct Budget(Arc<Account>);

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Account { used: AtomicUsize::new(0), limit }))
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
        self.budget.used() > self.budget.0.limit
    }

    pub fn push(&mut self, entry: T) {
        self.budget.0.used.fetch_add(entry.weight(), Relaxed);
        if self.entries.capacity() == 0 {
            // Most queues never hold a second entry.
            self.entries.reserve_exact(1);
        }
        self.entries.push_back(entry);
    }

    pub fn remove(&mut self, index: usize) -> Option<T> {
        let entry = self.entries.remove(index)?;
        self.budget.0.used.fetch_sub(entry.weight(), Relaxed);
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
