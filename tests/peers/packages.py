"""The files that `scripts/package` has made, with the manual's commands. `scripts/check-packages` runs this."""

import os
import re
import shutil
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from asyncua import ua
from playwright.sync_api import expect, sync_playwright

from rig import BINARY, PASSWORD, Broker, Gateway, Process, Simulator, Snap7, Subscriber, opcua, until, users
from rig.core import REPOSITORY, free_port, is_listening
from rig.debian import HOME, Debian
from test_commissioning import field, fill_in_the_first_tag, press

pytestmark = pytest.mark.timeout(1200)

PACKAGES = Path(os.environ["PACKAGES"])
MANUAL = (REPOSITORY / "docs/install.md").read_text()
CONFIG = "/etc/plcgate/plcgate.toml"
PACKAGED_UNIT = "/lib/systemd/system/plcgate.service"
LOCAL_UNIT = "/etc/systemd/system/plcgate.service"


def commands(heading, manual=MANUAL):
    return re.search(rf"^#+ {re.escape(heading)}\n(?:(?!#).*\n)*?```\w+\n((?:.*\n)*?)```", manual, re.MULTILINE)[1]


def package(pattern):
    (path,) = PACKAGES.glob(pattern)
    return path


def output_of(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def run_tests(folder, *tests, **variables):
    """Other files' tests, on a program out of a package."""
    command = [sys.executable, "-m", "pytest", "-q", f"--basetemp={folder}/tests", *tests]
    subprocess.run(command, cwd=REPOSITORY / "tests/peers", env=os.environ | variables, check=True)


@pytest.fixture
def box(rig):
    box = Debian(rig)
    for path in [PACKAGES / "SHA256SUMS", package("*_amd64.deb"), package("*-linux-amd64.tar.gz")]:
        shutil.copy(path, box.path(HOME))
    yield box
    print(box.journal())


class Service(Gateway):
    """The gateway that systemd runs in the box, with a config of the test's."""

    def __init__(self, rig, box, config=""):
        self.rig = rig
        self.user = "engineer"
        self.http_port = free_port()
        self.config = f'[gateway]\nname = "t"\n[http]\nlisten = "127.0.0.1:{self.http_port}"\n{users()}{config}'
        box.path(CONFIG).write_text(self.config)

    def wait_for_value(self, tag, value):
        until(lambda: is_listening(self.http_port) and self.value(tag) == value, 60)

    def samples(self, tag):
        return [(sample["ts"], sample["value"]) for sample in self.get(f"history/{tag}")["samples"]]


def walk_to_the_first_value(box):
    """Steps 2 to 5 of the manual."""
    find_link = commands("2. Find the setup link")
    until(lambda: "SHA-256" in box.attempt(find_link).stdout, 60, 0.3)
    link = re.findall(r"https://\S+", box.run(find_link))[-1]
    assert "nobody can log in" not in box.journal()
    box.start(commands("4. Add the first device")).wait_for_log("simulating")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(ignore_https_errors=True)
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        page.goto(link)
        page.get_by_label("User").fill("engineer")
        for password in page.locator("[type=password]").all():
            password.fill(PASSWORD)
        press(page, "Create and log in")
        press(page, "Add a device")
        field(page, "Address or port").fill("127.0.0.1:9600")
        press(page, "Probe")
        page.get_by_role("radio", name="CPM2A").click()
        press(page, "Save and go on")
        fill_in_the_first_tag(page)
        press(page, "Test read")
        expect(page.get_by_text("The PLC answers: 135")).to_be_visible()
        press(page, "Add tag")
        page.get_by_role("link", name="Show the machine").click()
        expect(page).to_have_url(re.compile("#machine"))
        expect(page.get_by_role("main")).to_contain_text("135")
        assert page.evaluate("fetch('/uplot.js').then(answer => answer.text())").count("uPlot") > 0


def files_of_plcgate(box):
    return set(box.run("find /etc /lib/ /usr /var/lib -iname '*plcgate*' -not -path '/var/lib/dpkg/*' -prune").split())


def install_the_release(rig, box):
    """By its own manual. Returns its gateway, which has stored samples and made its certificates."""
    source = Path(os.environ["RELEASED_SOURCE"])
    shutil.copytree(source / "examples", box.path(f"{HOME}/examples"))
    box.path(f"{HOME}/target/release").mkdir(parents=True)
    shutil.copy(os.environ["RELEASED_BINARY"], box.path(f"{HOME}/target/release/plcgate"))
    box.run(commands("With systemd", (source / "docs/operations.md").read_text()))
    plc = Simulator(rig, "cpm2a")
    config = opcua.open_section(free_port()) + plc.device("oven", 'tags.t = { address = "DM11" }')
    gateway = Service(rig, box, config)
    box.run("systemctl restart plcgate")
    for value in (11, 12, 13):
        plc.tell(f"set DM11 {value}")
        gateway.wait_for_value("oven/t", value)
    until(lambda: gateway.samples("oven/t")[-1][1] == 13)
    return gateway


def running_program(box):
    return box.run(f"readlink /proc/{box.service('MainPID')}/exe")


def make_a_newer_package(box):
    box.run("""
        dpkg-deb --raw-extract plcgate_*_amd64.deb unpacked && rm plcgate_*_amd64.deb
        sed -i '/^Version:/s/$/.1/' unpacked/DEBIAN/control
        dpkg-deb -Znone --build unpacked . && rm -r unpacked
    """)


def test_the_checksums_cover_every_file():
    checked = output_of("bash", "-c", commands("1. Install"), cwd=PACKAGES).splitlines()
    assert len(checked) == 5
    assert set(checked) == {f"{path.name}: OK" for path in PACKAGES.glob("plcgate*")}


@pytest.mark.parametrize("architecture", ["amd64", "arm64"])
def test_lintian_has_no_complaint(architecture):
    subprocess.run(["lintian", "--allow-root", "--fail-on=error,warning", package(f"*_{architecture}.deb")], check=True)


@pytest.mark.parametrize("architecture", ["amd64", "arm64"])
def test_the_program_needs_only_the_glibc_that_the_manual_names(architecture):
    glibc = int(re.search(r"glibc 2\.(\d+) or later", MANUAL)[1])
    depends = output_of("dpkg-deb", "--field", package(f"*_{architecture}.deb"), "Depends")
    (library,) = re.findall(r"lib[^,]+", depends)
    assert int(re.fullmatch(r"libc6 \(>= 2\.(\d+)\)", library)[1]) <= glibc


def test_the_deb_goes_from_an_empty_box_to_a_value_and_away_again(box):
    assert "The link for the first login is in" in box.run(commands("With the Debian package"))
    walk_to_the_first_value(box)
    assert "/etc/plcgate/plcgate.toml" in box.run("man plcgate")
    assert "--setup" in box.run("man plcgate run")
    assert box.run(f"stat -c '%U %a' {CONFIG}") == "plcgate 600"
    assert "engineer" in box.run(f"sudo -u plcgate plcgate users -c {CONFIG} list")
    assert box.run("dpkg --verify plcgate") == ""
    box.shut_down()
    box.boot()
    assert box.service("ActiveState") == "active"

    box.run(commands("The Debian package"))
    assert (box.service("ActiveState"), is_listening(8080)) == ("inactive", False)
    assert files_of_plcgate(box) == {"/etc/plcgate", "/var/lib/plcgate"}
    box.run(commands("Your data"))
    assert files_of_plcgate(box) == set()


def test_the_tarball_goes_from_an_empty_box_to_a_value_and_away_again(box):
    box.run(commands("With the tarball"))
    walk_to_the_first_value(box)
    assert "--setup" in box.run("man plcgate run")
    before = box.service("MainPID")
    box.run(commands("A tarball"))
    assert box.service("MainPID") not in ("0", before)
    box.run(commands("The tarball"))
    assert files_of_plcgate(box) == {"/etc/plcgate", "/var/lib/plcgate"}


def test_the_unit_uses_a_serial_port_reloads_and_replaces_a_stuck_gateway(rig, box):
    box.run(commands("With the Debian package"))
    box.start("plcgate simulate --model cpm2a --pty /dev/ttyUSB0 --set DM11=35").wait_for_log("simulating")
    box.run("chown root:dialout /dev/ttyUSB0 && chmod 660 /dev/ttyUSB0")
    assert box.run("sudo -u plcgate plcgate read --model cpm2a --connect /dev/ttyUSB0 DM11") == "35"
    first = box.service("MainPID")
    oven = '[devices.oven]\nmodel = "cpm2a"\nconnect = "/dev/ttyUSB0"\ntags.t = { address = "DM11" }\n'
    gateway = Service(rig, box, oven)
    box.run("systemctl reload plcgate")
    gateway.wait_for_value("oven/t", 35)

    box.path(CONFIG).write_text("[mistake]")
    assert box.attempt("systemctl reload plcgate").returncode != 0
    box.path(CONFIG).write_text(gateway.config)
    assert (box.service("MainPID"), gateway.value("oven/t")) == (first, 35)

    fed = box.service("WatchdogTimestampMonotonic")
    until(lambda: box.service("WatchdogTimestampMonotonic") != fed, 90, 0.5)
    box.run(f"kill -STOP {first}")
    until(lambda: box.service("MainPID") not in ("0", first), 300, 1)
    assert "Watchdog timeout" in box.journal()
    gateway.wait_for_value("oven/t", 35)
    box.run("systemctl stop plcgate")
    assert (box.service("Result"), box.service("ExecMainStatus")) == ("success", "0")


def test_the_unit_takes_another_data_folder_and_a_low_port(box):
    box.run(commands("With the Debian package"))
    box.run("install -d -o plcgate /mnt/data && mkdir /etc/systemd/system/plcgate.service.d")
    box.run(f"sed -i s/:8080/:443/ {CONFIG}")
    changes = box.path("/etc/systemd/system/plcgate.service.d/override.conf")
    changes.write_text("[Service]\nEnvironment=PLCGATE_GATEWAY__DATA_DIR=/mnt/data\n")
    assert box.attempt("systemctl daemon-reload && systemctl restart plcgate").returncode != 0
    until(lambda: "Read-only file system" in box.journal())
    changes.write_text(changes.read_text() + "ReadWritePaths=/mnt/data\nAmbientCapabilities=CAP_NET_BIND_SERVICE\n")
    box.run("systemctl daemon-reload && systemctl restart plcgate")
    assert (is_listening(443), box.path("/mnt/data/history.redb").exists()) == (True, True)


def test_the_releases_data_and_config_outlive_an_upgrade_a_removal_and_a_purge(rig, box):
    gateway = install_the_release(rig, box)
    samples = gateway.samples("oven/t")
    assert [value for _, value in samples][-3:] == [11, 12, 13]
    checksums = f"find {CONFIG} /var/lib/plcgate/certs -type f -exec sha256sum {{}} +"
    until(lambda: box.path("/var/lib/plcgate/certs/opcua/own/cert.der").exists(), 120)
    box.run(f"{checksums} >sums")

    def assert_nothing_is_lost():
        gateway.wait_for_value("oven/t", 13)
        assert gateway.samples("oven/t")[: len(samples)] == samples
        box.run("sha256sum --check sums")

    said = box.run(commands("A Debian package"))
    assert all(f"{path}.replaced" in said for path in (LOCAL_UNIT, "/usr/local/bin/plcgate"))
    assert (running_program(box), box.service("Type")) == ("/usr/bin/plcgate", "notify")
    assert box.run("readlink -e $(command -v plcgate)") == "/usr/bin/plcgate"
    assert_nothing_is_lost()
    box.shut_down()
    box.boot()
    assert_nothing_is_lost()

    for removal in (commands("The Debian package"), "apt purge plcgate"):
        assert "/var/lib/plcgate is kept" in box.run(removal)
        assert (box.service("ActiveState"), box.path("/usr/local/bin/plcgate").is_symlink()) == ("inactive", False)
        box.run(commands("With the Debian package"))
        assert_nothing_is_lost()


def test_a_changed_unit_stays_and_runs_the_new_program(rig, box):
    gateway = install_the_release(rig, box)
    box.run(f"sed -i s/RestartSec=5/RestartSec=7/ {LOCAL_UNIT} && systemctl daemon-reload")
    assert f"your own {LOCAL_UNIT} is used" in box.run(commands("A Debian package"))
    assert (running_program(box), box.service("RestartUSec")) == ("/usr/bin/plcgate", "7s")
    gateway.wait_for_value("oven/t", 13)


def test_the_release_runs_on_if_the_new_program_rejects_its_config(rig, box):
    gateway = install_the_release(rig, box)
    box.path(CONFIG).write_text(gateway.config + 'tags.ambiguous = { address = "HR0015" }\n')
    box.run(f"plcgate check -c {CONFIG}")
    said = box.run(commands("A Debian package"))
    assert ("HR0015" in said, "the old version runs on" in said) == (True, True)
    # The release does not feed the new unit's watchdog.
    assert box.service("WatchdogUSec") in ("0", "infinity")
    assert (running_program(box), gateway.value("oven/t")) == ("/usr/local/bin/plcgate.replaced", 13)


def test_the_deb_takes_over_from_the_tarball_and_starts_nothing_that_was_off(box):
    box.run(commands("With the tarball") + "systemctl disable --now plcgate")
    box.run(commands("A Debian package"))
    assert box.service("FragmentPath").endswith(PACKAGED_UNIT)
    assert "local" not in box.service("FragmentPath")
    assert (box.service("ActiveState"), box.service("UnitFileState")) == ("inactive", "disabled")


def test_an_upgrade_restarts_only_a_gateway_that_runs_and_can_start_again(box):
    def upgrade():
        make_a_newer_package(box)
        return box.run(commands("A Debian package"))

    box.run(commands("With the Debian package"))
    first = box.service("MainPID")
    upgrade()
    second = box.service("MainPID")
    assert second not in ("0", first)

    config = box.path(CONFIG).read_text()
    box.path(CONFIG).write_text("[mistake]")
    assert "the old version runs on" in upgrade()
    assert box.service("MainPID") == second
    box.path(CONFIG).write_text(config)

    box.run("systemctl disable --now plcgate")
    upgrade()
    assert (box.service("ActiveState"), box.service("UnitFileState")) == ("inactive", "disabled")


@pytest.fixture
def arm_program(tmp_path):
    """qemu 7 cannot set up a serial port, so the tests reach their PLCs over the network."""
    subprocess.run(["dpkg-deb", "--extract", package("*_arm64.deb"), tmp_path / "deb"], check=True)
    subprocess.run(["tar", "-xf", package("*-linux-arm64.tar.gz"), "-C", tmp_path, "--strip-components=1"], check=True)
    assert (tmp_path / "deb/usr/bin/plcgate").read_bytes() == (tmp_path / "bin/plcgate").read_bytes()
    emulated = tmp_path / "plcgate"
    emulated.write_text(f'#!/bin/sh\nexec qemu-aarch64 -L /usr/aarch64-linux-gnu {tmp_path}/bin/plcgate "$@"\n')
    emulated.chmod(0o755)
    return emulated


class SlowGateway(Gateway):
    def start(self):
        self.process = Process(self.rig, [*self.command, "-c", self.path])
        # Making the RSA key can take minutes under emulation.
        self.process.wait_for_log("has started as", 600)


def test_the_arm_program_does_the_main_job(rig, arm_program):
    oven = Simulator(rig, "cpm2a", "set DM10 35")
    packer = Simulator(rig, "fx2n", "set D10 36")
    reactor = Snap7(rig)
    reactor.put(0, struct.pack(">h", -7))
    broker = Broker(rig)
    subscriber = Subscriber(rig, broker.port)
    port = free_port()
    config = opcua.open_section(port) + broker.section("allow_writes = true")
    for name, plc, address in [("oven", oven, "DM10"), ("packer", packer, "D10"), ("reactor", reactor, "DB1.DBW0")]:
        config += plc.device(name, f'tags.n = {{ address = "{address}", type = "i16", access = "rw" }}')
    gateway = SlowGateway(rig, config, command=[arm_program, "run"])
    client = opcua.connect(rig, port)
    recorder = opcua.Recorder()
    subscription = client.create_subscription(50, recorder)
    expected = {"oven": 35, "packer": 36, "reactor": -7}
    for name, value in expected.items():
        node = client.get_node(f"ns=2;s={name}.n")
        subscription.subscribe_data_change(node)
        until(lambda: recorder.last(f"{name}.n") == (value, "Good"))
        until(lambda: subscriber.last(f"tags/{name}/n").get("value") == value)
        node.write_value(ua.DataValue(ua.Variant(41, ua.VariantType.Int16)))
        until(lambda: subscriber.last(f"tags/{name}/n").get("value") == 41)
        assert subscriber.command(f"{name}/n", "42") == {"ok": True}
        until(lambda: recorder.last(f"{name}.n") == (42, "Good"))
    assert (oven.get("DM10"), packer.get("D10"), reactor.db[:2]) == (42, 42, b"\0\x2a")

    assert gateway.process.stop() == 0
    # The history is the same on both processors.
    for program in (arm_program, BINARY):
        gateway.command = [program, "run"]
        gateway.start()
        for name, value in expected.items():
            stored = [sample["value"] for sample in gateway.get(f"history/{name}/n")["samples"]]
            assert list(dict.fromkeys(each for each in stored if each is not None)) == [value, 41, 42]
        assert gateway.process.stop() == 0


def test_the_arm_program_serves_the_console_and_tls(tmp_path, arm_program):
    tests = [
        "test_setup.py::test_a_browser_goes_from_an_empty_folder_to_the_console_and_adds_a_user",
        "test_operations.py::test_tls_json_logs_and_the_health_check",
    ]
    run_tests(tmp_path, *tests, TESTED_BINARY=str(arm_program))


def test_the_windows_program_runs_under_wine(tmp_path):
    zipfile.ZipFile(package("*.zip")).extractall(tmp_path)
    (program,) = tmp_path.glob("*/plcgate.exe")
    run_tests(tmp_path, "wine.py", WINDOWS_BINARY=str(program))
