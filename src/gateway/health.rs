//! A socket in the data folder for `plcgate health`, which so works in a container without a shell or `[http]`.

use std::path::Path;

#[cfg(unix)]
const FILE_NAME: &str = "health.sock";

pub struct Socket(#[cfg(unix)] Option<tokio::net::UnixListener>);

#[cfg(unix)]
impl Socket {
    /// The data folder is locked, so a socket that is there already is a dead gateway's.
    pub fn bind(data_dir: &Path) -> Self {
        let path = data_dir.join(FILE_NAME);
        let _ = std::fs::remove_file(&path);
        let listener = tokio::net::UnixListener::bind(&path);
        Self(
            listener
                .inspect_err(|error| {
                    tracing::debug!("`plcgate health` will not work: {}: {error}", path.display())
                })
                .ok(),
        )
    }

    pub async fn answer(&self, problem: impl FnOnce() -> Option<String>) {
        let Some(listener) = &self.0 else { return std::future::pending().await };
        match listener.accept().await {
            Ok((mut stream, _)) => {
                _ = tokio::io::AsyncWriteExt::write_all(
                    &mut stream,
                    problem().unwrap_or("ok".into()).as_bytes(),
                )
                .await
            }
            Err(_) => tokio::time::sleep(std::time::Duration::from_millis(200)).await,
        }
    }
}

#[cfg(unix)]
pub fn ask(data_dir: &Path) -> anyhow::Result<()> {
    use anyhow::Context;
    let asked =
        std::os::unix::net::UnixStream::connect(data_dir.join(FILE_NAME)).and_then(|stream| {
            stream.set_read_timeout(Some(std::time::Duration::from_secs(5)))?;
            std::io::read_to_string(stream)
        });
    let answer = asked.with_context(|| format!("no gateway answers in {}", data_dir.display()))?;
    if answer == "ok" { Ok(()) } else { Err(anyhow::anyhow!(answer)) }
}

#[cfg(not(unix))]
impl Socket {
    pub fn bind(_: &Path) -> Self {
        Self()
    }

    pub async fn answer(&self, _: impl FnOnce() -> Option<String>) {
        std::future::pending().await
    }
}

#[cfg(not(unix))]
pub fn ask(_: &Path) -> anyhow::Result<()> {
    anyhow::bail!("this system has no Unix sockets; ask for /healthz over HTTP")
}
