//! The log on standard error.

use std::io::IsTerminal;

use clap::{Args, ValueEnum};
use tracing_subscriber::EnvFilter;

use super::Usage;

/// The libraries report a refused client or an absent broker in their own words, many times over; we say it once.
const USUAL_FILTER: &str = "off,plcgate=info";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Args)]
pub struct Options {
    /// The log's format
    #[arg(
        long,
        global = true,
        env = "PLCGATE_LOG_FORMAT",
        default_value = "text",
        help_heading = "Logging"
    )]
    log_format: Format,
    /// What to log: warn, info, debug, or a filter such as "plcgate=info,plcgate::opcua=debug"
    #[arg(
        long,
        global = true,
        env = "PLCGATE_LOG",
        value_name = "LEVEL",
        help_heading = "Logging"
    )]
    log: Option<String>,
}

pub fn start(options: &Options) -> anyhow::Result<()> {
    let filter = match options.log.as_deref() {
        Some(level @ ("error" | "warn" | "info" | "debug")) => format!("off,plcgate={level}"),
        other => other.unwrap_or(USUAL_FILTER).into(),
    };
    let filter = EnvFilter::try_new(filter).map_err(|error| Usage(format!("--log: {error}")))?;
    let builder = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(|| crate::log::Stderr)
        .with_target(false)
        .log_internal_errors(false);
    match options.log_format {
        Format::Json => builder.json().flatten_event(true).init(),
        Format::Text => builder.with_ansi(std::io::stderr().is_terminal()).init(),
    }
    Ok(())
}
