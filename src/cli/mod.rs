//! The commands.

mod backup;
mod check;
mod commission;
#[cfg(feature = "demo")]
mod demo;
mod export;
mod import;
mod logging;
mod probe;
mod relay;
mod run;
mod simulate;
mod tools;
mod users;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Args, CommandFactory, Parser, Subcommand};
use tokio::runtime::Builder;

use crate::config::{Config, Problems};

/// Omron, Mitsubishi and Siemens PLCs and Modbus devices to OPC UA, MQTT and history.
#[derive(Parser)]
#[command(
    name = "plcgate",
    version,
    after_help = "Exit codes: 0 done, 1 failed at run time, 2 bad usage or config."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Run a simulated plant, a broker and the gateway, to try things out
    #[cfg(feature = "demo")]
    Demo(demo::Options),
    /// Run the gateway; SIGHUP reloads the config
    Run(run::Options),
    /// Show every mistake in a config, or else its read plan; opens no port
    Check(check::Options),
    /// Write a commented starter config
    Init(tools::Init),
    /// Read addresses from a PLC, without a config
    Read(commission::Read),
    /// Write one value to a PLC, without a config
    Write(commission::Write),
    /// Find the serial settings, station and model on a port, by reads alone
    Probe(probe::Options),
    /// Turn an export of PLC or gateway software into a tag file
    Import(import::Options),
    /// Print a device's tags as a tag file
    Export(export::Options),
    /// Run one simulated PLC
    Simulate(simulate::Options),
    /// Transfer a PLC program through a gateway
    #[command(subcommand)]
    Relay(relay::Command),
    /// List, trust and reject the certificates of OPC UA clients
    Certs(tools::Certs),
    /// List, add, change and remove the config's users
    Users(users::Options),
    /// Write the config, its files and the certificates into one archive
    Backup(backup::Make),
    /// Check a backup, and then put all its files in place
    Restore(backup::Restore),
    /// Print the Argon2 hash of the password on standard input
    HashPassword,
    /// Ask a running gateway whether it is well; for container health checks
    Health {
        /// The gateway's data folder
        #[arg(long, env = "PLCGATE_GATEWAY__DATA_DIR", default_value = "data")]
        data_dir: PathBuf,
    },
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command
    Man {
        /// The folder for the pages, such as /usr/local/share/man/man1
        folder: PathBuf,
    },
}

#[derive(Args)]
struct ConfigFile {
    /// The config file
    #[arg(
        short,
        long,
        value_name = "FILE",
        env = "PLCGATE_CONFIG",
        default_value = "plcgate.toml",
        global = true
    )]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> Result<Config, Problems> {
        Config::load(&self.config)
    }
}

/// A mistake in the command line or in a file that it names.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    crate::heap::set_up();
    let cli = Cli::parse();
    let outcome = logging::start(&cli.logging).and_then(|()| execute(cli.command));
    let Err(error) = outcome else {
        crate::log::finish("");
        return ExitCode::SUCCESS;
    };
    crate::log::finish(&match error.downcast_ref::<Problems>() {
        Some(problems) => format!("{problems}\n"),
        None => format!("plcgate: {error:#}\n"),
    });
    ExitCode::from(if error.is::<Problems>() || error.is::<Usage>() { 2 } else { 1 })
}

fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        #[cfg(feature = "demo")]
        Command::Demo(options) => block_on(demo::run(options)),
        Command::Run(options) => block_on(options.run()),
        Command::Check(options) => check::run(&options),
        Command::Init(options) => options.run(),
        Command::Read(options) => block_on(options.run()),
        Command::Write(options) => block_on(options.run()),
        Command::Probe(options) => block_on(probe::run(options)),
        Command::Import(options) => options.run(),
        Command::Export(options) => export::run(&options),
        Command::Simulate(options) => block_on(simulate::run(options)),
        Command::Relay(command) if command.needs_threads() => block_on(command.run()),
        Command::Relay(command) => run_on(Builder::new_current_thread(), command.run()),
        Command::Certs(options) => options.run(),
        Command::Users(options) => options.run(),
        Command::Backup(options) => options.run(),
        Command::Restore(options) => options.run(),
        Command::HashPassword => tools::hash_password(),
        Command::Health { data_dir } => {
            crate::gateway::health::ask(&data_dir).and_then(|status| print(&(status + "\n")))
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "plcgate", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
        Command::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
            .with_context(|| format!("cannot write into {}", folder.display())),
    }
}

fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    // More threads would only cost memory; two keep a long request from holding up a poll.
    let threads = std::thread::available_parallelism().map_or(2, |count| count.get().clamp(2, 4));
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(threads);
    run_on(builder, work)
}

fn run_on(
    mut builder: Builder,
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_timeout(std::time::Duration::from_millis(200));
    outcome
}

/// Unlike `print!`, this does not panic when the reader has left, as `head` does.
fn print(text: &str) -> anyhow::Result<()> {
    let mut out = std::io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(anyhow::Error::new(error).context("cannot write the output"))
        }
        _ => Ok(()),
    }
}

/// Columns as wide as their widest cell.
fn table(rows: &[Vec<String>], indent: &str) -> String {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  ")).collect::<String>()
    };
    rows.iter().map(|row| format!("{indent}{}\n", line(row).trim_end())).collect()
}
