//! Lets a test break a part of the running binary. It is not compiled into a release build.
//!
//! `PLCGATE_TEST_FAULTS` names a folder. A file there with a part's name says what happens to it:
//! `once` (it panics, and the file is removed), `always` (each run panics) or `stuck`.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use super::Control;

const POLL_INTERVAL: Duration = Duration::from_millis(20);

static FOLDER: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os("PLCGATE_TEST_FAULTS").map(PathBuf::from));

pub async fn inject<T>(name: &str, control: Option<&Control>, work: impl Future<Output = T>) -> T {
    let Some(folder) = &*FOLDER else { return work.await };
    let file = folder.join(name.replace('/', "_"));
    tokio::select! {
        biased;
        () = panic_or_get_stuck(file, name) => {}
        output = work => return output,
    }
    control.inspect(|control| control.beat(Duration::ZERO));
    std::future::pending().await
}

async fn panic_or_get_stuck(file: PathBuf, name: &str) {
    loop {
        match std::fs::read_to_string(&file).as_deref() {
            Ok("once") if std::fs::remove_file(&file).is_ok() => panic!("a test broke {name}"),
            Ok("always") => panic!("a test broke {name}"),
            Ok("stuck") => return,
            _ => tokio::time::sleep(POLL_INTERVAL).await,
        }
    }
}
