"""The image that scripts/container has built; that script runs this."""

import json
import os
import signal
import subprocess
from pathlib import Path

from rig import Gateway, Simulator, free_port, opcua, until


def buildah(*arguments):
    return subprocess.run(["buildah", *arguments], capture_output=True, text=True, check=False)


def last_descendant(pid):
    children = [
        int(child) for task in Path(f"/proc/{pid}/task").iterdir() for child in (task / "children").read_text().split()
    ]
    return last_descendant(children[0]) if children else pid


def test_the_gateway_runs_in_the_image(rig):
    architecture = os.environ["ARCHITECTURE"]
    description = json.loads(buildah("inspect", "--type", "image", "plcgate").stdout)["Docker"]
    assert description["architecture"] == architecture
    image = description["config"]
    container = buildah("from", "--pull-never", f"--arch={architecture}", "plcgate").stdout.strip()
    rig.callback(buildah, "rm", container)
    root, folder = Path(buildah("mount", container).stdout.strip()), rig.folder / "t"
    run = ["run", f"--volume={folder}:{folder}"]
    assert sorted(image["Volumes"]) == ["/certs", "/config", "/data"]
    for volume in image["Volumes"]:
        # As an engine does: a new volume takes its owner from the image.
        subprocess.run(["cp", "--archive", f"{root}{volume}", rig.folder], check=True)
        run.append(f"--volume={rig.folder}{volume}:{volume}")
        # Or buildah may mount a folder of its own there.
        assert buildah("config", f"--volume={volume}-", container).returncode == 0
    run += [container, "--", *os.environ.get("EMULATOR", "").split()]
    for parent in [rig.folder, *rig.folder.parents[:2]]:
        parent.chmod(0o755)

    plc, port = Simulator(rig, "cpm2a", "set DM11 0x35"), free_port()
    config = opcua.open_section(port) + plc.device("plc", 'tags.t = { address = "DM11", type = "bcd16" }')
    gateway = Gateway(rig, config, command=["buildah", *run, *image["Entrypoint"], *image["Cmd"]])
    pid = last_descendant(gateway.process.popen.pid)
    rig.callback(lambda: gateway.process.popen.poll() is None and os.kill(pid, signal.SIGKILL))
    until(lambda: gateway.value("plc/t") == 35)
    assert opcua.connect(rig, port).get_node("ns=2;s=plc.t").read_value() == 35
    assert Path(f"/proc/{pid}").stat().st_uid == 10001
    assert (rig.folder / "data/history.redb").exists()
    assert (rig.folder / "certs/opcua/own/cert.der").exists()
    assert "unrecognized subcommand" in buildah(*run, *image["Entrypoint"], "demo").stderr

    health_check = [*run, *image["Healthcheck"]["Test"][1:]]
    assert buildah(*health_check).returncode == 0
    os.kill(pid, signal.Signals[image["StopSignal"]])
    assert gateway.process.popen.wait(20) == 0
    assert buildah(*health_check).returncode == 1
