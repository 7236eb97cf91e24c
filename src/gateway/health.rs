//! A socket in the data folder for `plcgate health`, which so works in a container without a shell
//! or `[http]`. It gives the same answer as `/healthz`.

#[cfg(unix)]
pub use unix::{ask, start};

#[cfg(unix)]
mod unix {
    use std::io;
    use std::os::fd::AsRawFd;
    use std::os::unix::net::{SocketAddr, UnixStream};
    use std::path::Path;
    use std::time::Duration;

    use anyhow::{Context, bail};
    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixListener;

    use crate::state::{GatewayState, Health};
    use crate::supervisor::{Control, Part, Running};

    const FILE_NAME: &str = "health.sock";
    const ANSWER_TIME: Duration = Duration::from_secs(5);
    const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(200);

    /// The gateway also runs in a folder that takes no sockets.
    pub fn start(data_dir: &Path, state: &GatewayState) -> Option<Running> {
        // The data folder is locked, so a socket that is there already is a dead gateway's.
        let _ = std::fs::remove_file(data_dir.join(FILE_NAME));
        match with_socket_path(data_dir, |path| UnixListener::bind(path)) {
            Ok(listener) => {
                let socket = Socket { listener, state: state.clone() };
                Some(state.supervisor.part("the health socket").spawn(socket))
            }
            Err(error) => {
                tracing::warn!("`plcgate health` will not work in {}: {error}", data_dir.display());
                None
            }
        }
    }

    /// Returns the status of a gateway that works.
    pub fn ask(data_dir: &Path) -> anyhow::Result<String> {
        let asked = with_socket_path(data_dir, |path| {
            let stream = UnixStream::connect(path)?;
            stream.set_read_timeout(Some(ANSWER_TIME))?;
            io::read_to_string(stream)
        });
        let no_answer = || format!("no gateway answers in {}", data_dir.display());
        match asked.with_context(no_answer)?.as_str() {
            "" => bail!(no_answer()),
            status @ ("ok" | "degraded") => Ok(status.into()),
            problem => bail!("{problem}"),
        }
    }

    /// A socket's path holds only about 100 bytes. Linux has a short name for any open folder.
    fn with_socket_path<T>(
        data_dir: &Path,
        use_path: impl FnOnce(&Path) -> io::Result<T>,
    ) -> io::Result<T> {
        let path = data_dir.join(FILE_NAME);
        if SocketAddr::from_pathname(&path).is_ok() || !cfg!(target_os = "linux") {
            return use_path(&path);
        }
        let folder = std::fs::File::open(data_dir)?;
        use_path(Path::new(&format!("/proc/self/fd/{}/{FILE_NAME}", folder.as_raw_fd())))
    }

    struct Socket {
        listener: UnixListener,
        state: GatewayState,
    }

    impl Part for Socket {
        async fn run(&mut self, control: &Control) -> anyhow::Result<()> {
            while let Some(accepted) =
                control.stop.run_until_cancelled(self.listener.accept()).await
            {
                let Ok((mut stream, _)) = accepted else {
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                    continue;
                };
                let answer = match self.state.health() {
                    Health::Failing(problem) => problem,
                    working => working.status().into(),
                };
                let _ = stream.write_all(answer.as_bytes()).await;
            }
            Ok(())
        }
    }
}

#[cfg(not(unix))]
pub fn start(
    _: &std::path::Path,
    _: &crate::state::GatewayState,
) -> Option<crate::supervisor::Running> {
    None
}

#[cfg(not(unix))]
pub fn ask(_: &std::path::Path) -> anyhow::Result<String> {
    anyhow::bail!("this system has no Unix sockets; ask for /healthz over HTTP")
}
