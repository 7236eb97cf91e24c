//! Polling: what to read (`plan`), when (`schedule`), and the task that owns a line and does it (`line`).

mod blocks;
mod direct;
mod frames;
mod identify;
mod line;
mod plan;
mod schedule;
mod visit;
mod writer;

pub use line::Line;
pub use plan::Planner;
pub use visit::Visit;

#[cfg(test)]
mod tests;
