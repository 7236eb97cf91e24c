//! Memory that was needed for a moment goes back to the system.
//!
//! Left alone, glibc keeps whatever a reload, an upload or a report has once taken, and keeps it
//! again for each thread. Other C libraries need none of this.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub use glibc::{give_back, set_up};

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn set_up() {}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn give_back() {}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code)]
mod glibc {
    use rustix::process::{Resource, getrlimit};

    /// A block or a free end of the heap from this size on is given back at once.
    const LARGE: libc::c_int = 1 << 20;

    /// To be called before any thread is started.
    pub fn set_up() {
        // Each further heap reserves 64 MiB of addresses, which count for `ulimit -v`.
        let heaps = if getrlimit(Resource::As).current.is_some() { 1 } else { 2 };
        let options = [
            (libc::M_ARENA_MAX, heaps),
            (libc::M_MMAP_THRESHOLD, LARGE),
            (libc::M_TRIM_THRESHOLD, LARGE),
        ];
        for (option, value) in options {
            // SAFETY: it takes two numbers, and only changes a setting of the allocator.
            unsafe { libc::mallopt(option, value) };
        }
    }

    /// Releases the free pages between blocks that are in use.
    pub fn give_back() {
        // SAFETY: it takes the allocator's own locks, and touches no memory that is in use.
        unsafe { libc::malloc_trim(0) };
    }
}
