"""`scripts/package`, on the binary under test. `scripts/check-packages` installs and runs the real packages."""

import gzip
import hashlib
import io
import os
import re
import subprocess
import tarfile

import pytest

from rig import BINARY
from rig.core import REPOSITORY

ARCHITECTURE = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()


def pack(binary, folder, system=ARCHITECTURE):
    command = [REPOSITORY / "scripts/package", "--quick", "--binary", binary, "--out", folder, system]
    return subprocess.run(command, capture_output=True, text=True, umask=0o077, check=False)


def part_of(deb, option):
    return tarfile.open(fileobj=io.BytesIO(subprocess.check_output(["dpkg-deb", option, deb])))


def help_of(*command):
    return subprocess.check_output([BINARY, *command, "--help"], text=True)


def test_the_deb_and_the_tarball_hold_what_the_manual_says(tmp_path):
    result = pack(BINARY, tmp_path)
    assert result.returncode == 0, result.stderr
    (deb,) = tmp_path.glob(f"plcgate_*_{ARCHITECTURE}.deb")
    (tarball,) = tmp_path.glob(f"plcgate-*-linux-{ARCHITECTURE}.tar.gz")
    sums = [f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}" for path in (deb, tarball)]
    assert (tmp_path / "SHA256SUMS").read_text().splitlines() == sums

    with (
        part_of(deb, "--fsys-tarfile") as data,
        part_of(deb, "--ctrl-tarfile") as control,
        tarfile.open(tarball) as tar,
    ):
        members = [*data, *control, *tar]
        assert len({(member.uid, member.gid, member.mtime) for member in members}) == 1
        for member in members:
            is_program = re.search(r"/(bin/plcgate|postinst|prerm|postrm)$", member.name)
            assert (member.uid, member.mode) == (0, 0o755 if member.isdir() or is_program else 0o644), member.name
        files = {member.name[1:]: data.extractfile(member).read() for member in data if member.isfile()}
        scripts = {
            member.name[2:]: control.extractfile(member).read().decode() for member in control if member.isfile()
        }
        assert {"bin/plcgate", "lib/systemd/system/plcgate.service"} < {
            name.partition("/")[2] for name in tar.getnames()
        }

    # dpkg would ask about such files at an upgrade, and delete them at a purge.
    assert [name for name in files if name.startswith(("/etc", "/var"))] == []
    assert sorted(scripts) == ["control", "md5sums", "postinst", "postrm", "prerm"]
    assert re.search(r"^Depends: libc6 \(>= 2\.\d+\)", scripts["control"], re.MULTILINE)
    assert b"\nExecStart=/usr/bin/plcgate run --setup " in files["/lib/systemd/system/plcgate.service"]
    for name in (
        "bash-completion/completions/plcgate",
        "zsh/vendor-completions/_plcgate",
        "fish/vendor_completions.d/plcgate.fish",
    ):
        assert b"hash-password" in files[f"/usr/share/{name}"]
    assert b"/etc/plcgate" in gzip.decompress(files["/usr/share/man/man1/plcgate.1.gz"])
    libraries = files["/usr/share/doc/plcgate/THIRD-PARTY.txt"].decode()
    assert all(text in libraries for text in ("For uplot v", "\nasync-opcua-core v", "Mozilla Public License"))
    assert {"/usr/share/doc/plcgate/copyright", "/usr/share/doc/plcgate/docs/install.md"} < set(files)


def test_a_build_without_the_chart_library_or_for_another_system_is_refused(tmp_path):
    without_charts = tmp_path / "without-charts"
    without_charts.write_bytes(BINARY.read_bytes().replace(b"leeoniya/uPlot", bytes(14)))
    for binary, reason in [
        (without_charts, "built without uPlot"),
        (REPOSITORY / "README.md", "not a program for this"),
    ]:
        result = pack(binary, tmp_path / "out")
        assert (result.returncode, reason in result.stderr) == (1, True), result.stderr
        assert list((tmp_path / "out").iterdir()) == []


def test_every_command_has_a_man_page_with_all_its_options(rig):
    assert rig.run("man", "pages").returncode == 0

    def check(*command):
        text = help_of(*command)
        page = (rig.folder / "pages" / ("-".join(["plcgate", *command]) + ".1")).read_text().replace("\\-", "-")
        assert [option for option in re.findall(r"^ +(?:-\w, )?(--[\w-]+)", text, re.M) if option not in page] == []
        names = re.findall(r"^  ([\w-]+)", text.partition("Commands:\n")[2].partition("\n\n")[0], re.M)
        return 1 + sum(check(*command, name) for name in names if name != "help")

    assert check() == len(list((rig.folder / "pages").iterdir())) > 20
    refused = rig.run("man", "pages/plcgate.1")
    assert (refused.returncode, "cannot write into pages/plcgate.1" in refused.stderr) == (1, True)


# Each prints its call. The script runs in a folder that stands for the root, so that it cannot reach this machine.
STAND_INS = """
deb-systemd-helper() { echo "helper $*" >&3; [ "$1" != debian-installed ] || [ "$INSTALLED" = 1 ]; }
deb-systemd-invoke() { echo "invoke $*" >&3; }
systemctl() { [ "$2" != is-active ] || [ "$RUNNING" = 1 ]; }
getent() { :; }; usermod() { :; }; runuser() { :; }
"""


@pytest.mark.parametrize(
    ("call", "installed", "running", "expected"),
    [
        ("postinst configure", 0, 0, ["helper enable", "invoke start"]),
        ("postinst configure 1", 1, 1, ["invoke try-restart"]),
        ("postinst configure 1", 1, 0, []),
        ("prerm upgrade 2", 1, 1, []),
        ("prerm remove", 1, 1, ["invoke stop"]),
        ("postrm upgrade 2", 1, 1, []),
        ("postrm remove", 1, 0, ["helper purge"]),
        ("postrm purge", 0, 0, ["helper purge"]),
    ],
)
def test_the_maintainer_scripts_start_and_stop_only_when_they_should_and_keep_the_data(
    tmp_path, call, installed, running, expected
):
    kept = [tmp_path / "etc/plcgate/plcgate.toml", tmp_path / "var/lib/plcgate/data/history.redb"]
    for path in [*kept, tmp_path / "run/systemd/system/unit"]:
        path.parent.mkdir(parents=True)
        path.write_text("kept")
    name, *arguments = call.split()
    script = (REPOSITORY / "packaging/debian" / name).read_text()
    script = re.sub(r"(?<=[ =\"])/(?=(etc|var|run|usr|lib)/)", f"{tmp_path}/", script)
    variables = os.environ | {"INSTALLED": str(installed), "RUNNING": str(running)}
    command = ["bash", "-c", f"exec 3>&2\n{STAND_INS}{script}", name, *arguments]
    result = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
    assert re.findall(r"^(helper (?:enable|purge)|invoke \S+)", result.stderr, re.MULTILINE) == expected
    assert [path.read_text() for path in kept] == ["kept", "kept"]
    assert result.stdout.count("is kept") == (2 if expected == ["helper purge"] else 0)
