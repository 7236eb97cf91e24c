"""A throw-away Debian that boots its own systemd. It shares the network of the test, which has only loopback."""

import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

from .core import Process, Rig, until

HOME = "/root"
VARIABLES = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", f"HOME={HOME}", "LANG=C.UTF-8"]


class Debian:
    def __init__(self, rig: Rig) -> None:
        names = [name for _, name in socket.if_nameindex()]
        assert names == ["lo"], "the gateway listens on all addresses; run scripts/check-packages"
        self.rig = rig
        self.root = rig.folder / "debian"
        rig.callback(shutil.rmtree, self.root)
        subprocess.run(["cp", "--archive", os.environ["DEBIAN_ROOT"], self.root], check=True)
        self.path("/etc/apt/apt.conf.d/yes").write_text('APT::Get::Assume-Yes "true";\n')
        self.path("/etc/hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
        self.boot()
        rig.callback(self.shut_down)

    def boot(self) -> None:
        options = ["--boot", "--register=no", "--keep-unit", "--link-journal=no", "--console=pipe", "--resolv-conf=off"]
        self.container = Process(self.rig, ["systemd-nspawn", f"--directory={self.root}", *options])
        self.init = until(self._find_init, 60)
        until(lambda: self.attempt("systemctl is-system-running").stdout.strip() in ("running", "degraded"), 120, 0.3)

    def _find_init(self) -> str | None:
        assert self.container.popen.poll() is None, self.container.log
        pid = self.container.popen.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            if Path(f"/proc/{child}/root/run/systemd/private").exists() and self._is_in_root(child):
                return child
        return None

    def _is_in_root(self, pid: str) -> bool:
        return Path(f"/proc/{pid}/root").samefile(self.root)

    def shut_down(self) -> None:
        self.container.popen.send_signal(signal.SIGTERM)
        self.container.popen.wait(150)

    def path(self, inside: str) -> Path:
        return self.root / inside.lstrip("/")

    def command(self, script: str) -> list[str]:
        assert self._is_in_root(self.init)
        enter = ["nsenter", f"--target={self.init}", "--all", "--root", "env", "-i", f"--chdir={HOME}", *VARIABLES]
        return [*enter, "bash", "-e", "-o", "pipefail", "-c", script]

    def attempt(self, script: str) -> subprocess.CompletedProcess[str]:
        command = self.command(script)
        return subprocess.run(
            command, input="", stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False
        )

    def run(self, script: str) -> str:
        """Returns all that it prints."""
        result = self.attempt(script)
        print(f"$ {script}\n{result.stdout}")
        assert result.returncode == 0, result.stdout
        return result.stdout.strip()

    def start(self, script: str) -> Process:
        """It ends with the container."""
        return Process(self.rig, self.command(script))

    def service(self, name: str) -> str:
        """A property of the gateway's unit."""
        return self.attempt(f"systemctl show plcgate --value --property={name}").stdout.strip()

    def journal(self) -> str:
        return self.attempt("journalctl -u plcgate --no-pager").stdout
