//! Polling: what to read (`plan`), when (`schedule`), and the task that owns a line and does it (`line`).

mod blocks;
mod direct;
mod line;
mod plan;
mod schedule;
mod visit;

pub use line::spawn;
pub use plan::Planner;
pub use visit::Visit;

#[cfg(test)]
mod tests;
