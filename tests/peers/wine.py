"""The Windows program as the relay's client, under Wine. `scripts/wine` runs this."""

import os
import pty
import re
import shutil
import subprocess
import tty
from pathlib import Path

import pytest
import serial

from rig import Process, Proxy, Simulator, free_port, until
from rig.core import REPOSITORY
from test_relay import download_and_upload, plant

# Wine 8 lacks this library, from which Rust takes its random numbers.
RANDOM_NUMBERS = """
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE bytes, SIZE_T count) { return SystemFunction036(bytes, count); }
"""


@pytest.fixture(scope="module")
def wine(tmp_path_factory):
    """The variables of a fresh Wine, and the program in it."""
    folder = tmp_path_factory.mktemp("wine")
    variables = {"WINEPREFIX": str(folder / "prefix"), "WINEDLLOVERRIDES": "mscoree,mshtml=", "WINEDEBUG": "-all"}
    program = shutil.copy(os.environ["WINDOWS_BINARY"], folder)
    compiler = ["x86_64-w64-mingw32-gcc", "-shared", "-xc", "-", "-o", folder / "bcryptprimitives.dll", "-ladvapi32"]
    subprocess.run(compiler, input=RANDOM_NUMBERS, text=True, check=True)
    subprocess.run(["wine", "wineboot", "--init"], env=os.environ | variables, check=True)
    yield variables | {"XDG_CONFIG_HOME": ""}, program
    subprocess.run(["wineserver", "--kill"], env=os.environ | variables, check=False)


def relay(rig, wine, verb, port, *arguments):
    variables, program = wine
    login = ["--user", "engineer", "--accept-new"]
    return Process(rig, ["wine", program, "relay", verb, f"127.0.0.1:{port}", *arguments, *login], **variables)


def test_the_command_of_the_installation_manual(rig, wine):
    variables, program = wine
    command = re.search(r"```bat\n(.*)", (REPOSITORY / "docs/install.md").read_text())[1]
    options = {"cwd": Path(program).parent, "env": os.environ | variables, "text": True}
    assert subprocess.check_output(["wine", "cmd", "/c", *command.split()], **options).startswith("plcgate ")


def test_the_list_and_the_pinned_fingerprint(rig, wine):
    _, port = plant(rig, Simulator(rig, "cpm2a"))
    client = relay(rig, wine, "list", port)
    assert (client.popen.wait(60), "cpm2a" in client.log) == (0, True)
    (pinned,) = Path(wine[0]["WINEPREFIX"]).glob("drive_c/users/*/AppData/Roaming/plcgate/known_relays")
    assert f"127.0.0.1:{port}" in pinned.read_text()


def test_a_transfer_through_a_tcp_port_across_a_cut(rig, wine):
    _, port = plant(rig, Simulator(rig, "cpm2a"))
    local, link = free_port(), Proxy(rig, port)
    client = relay(rig, wine, "connect", link.port, "1001", "--listen", f"127.0.0.1:{local}")
    client.wait_for_log("Connected to")
    with serial.serial_for_url(f"socket://127.0.0.1:{local}", timeout=20) as com:
        link.cut()
        client.wait_for_log("is lost")
        link.listen()
        download_and_upload(com, 1000)


class Master:
    """The software's end of a pseudo-terminal."""

    def __init__(self, descriptor):
        self.descriptor = descriptor

    def write(self, data):
        os.write(self.descriptor, data)

    def read_until(self, end):
        data = b""
        while not data.endswith(end):
            data += os.read(self.descriptor, 1)
        return data


def test_a_transfer_through_a_com_port(rig, wine):
    gateway, port = plant(rig, Simulator(rig, "cpm2a"))
    master, slave = pty.openpty()
    tty.setraw(slave)
    variables = os.environ | wine[0]
    mapping = ["wine", "reg", "add", r"HKLM\Software\Wine\Ports", "/v", "COM55", "/d", os.ttyname(slave), "/f"]
    subprocess.run(mapping, env=variables, check=True)
    # Wine reads its ports when it starts.
    subprocess.run(["wineserver", "--kill"], env=variables, check=True)
    subprocess.run(["wineserver", "--wait"], env=variables, check=True)
    relay(rig, wine, "connect", port, "1001", "--serial", "COM55").wait_for_log("Connected to")
    download_and_upload(Master(master), 1000)
    until(lambda: gateway.device("plc")["state"] == "programming")


def test_a_missing_com_port_is_named_as_missing(rig, wine):
    client = relay(rig, wine, "connect", free_port(), "1001", "--serial", "COM77")
    assert (client.popen.wait(60), "there is no such port" in client.log) == (1, True)
