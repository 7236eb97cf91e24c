//! Under a limit on the address space (`ulimit -v`, systemd's `LimitAS`), the limit is left for data.
//!
//! glibc reserves 64 MiB of addresses for each thread's heap, so an idle gateway would use up
//! 512 MiB. It takes the setting for one shared heap only from the environment of a new process.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Resource, getrlimit};

const HEAP_COUNT: &str = "MALLOC_ARENA_MAX";

/// Starts the program again in the same process if it has such a limit. Call it before anything else.
pub fn fit_into_limit() {
    if getrlimit(Resource::As).current.is_none() || std::env::var_os(HEAP_COUNT).is_some() {
        return;
    }
    let Ok(program) = std::env::current_exe() else { return };
    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    // This returns only if it fails, and the program then goes on as it is.
    let _ = Command::new(program).arg0(name).args(arguments).env(HEAP_COUNT, "1").exec();
}
