"""Input that is too large is refused by a process that may use 512 MiB of address space."""

import io
import socket
import subprocess
import zipfile
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pytest

from rig import BINARY, Gateway, Simulator, free_port, until

CAPPED = ("prlimit", f"--as={512 << 20}", BINARY)
HEAD = b"name,address,description\n"
UPLOAD = "config/devices/oven/tag-file?db=1"
OVEN = '[devices.oven]\nmodel = "cpm2a"\nconnect = "none"\n'


def workbook(part, marker, piece, times):
    """A real workbook, with many pieces put before the marker in one of its parts."""
    book, plain, packed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append(["name", "address", "description"])
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        for name in old.namelist():
            with new.open(name, "w") as file:
                before, found, after = old.read(name).partition(marker)
                assert found or part not in name
                file.write(before)
                file.writelines([piece] * (times if part in name else 0))
                file.write(found + after)
        if piece == LONG_ROW:
            new.writestr("xl/sharedStrings.xml", f"<sst><si><t>{'x' * 30_000}</t></si></sst>")
    return packed.getvalue()


def db_source(members):
    return b"DATA_BLOCK D\nSTRUCT\n" + members + b"\nEND_STRUCT;\nEND_DATA_BLOCK\n"


LONG_ROW = b'<row><c t="s"><v>0</v></c></row>'
OVERSIZED = {
    "rows": (lambda: HEAD + b"t,DM1\n" * 2_700_000, "more than 500000 tags"),
    "columns": (lambda: HEAD + b"a," * 8_000_000, "256 columns"),
    "cell": (lambda: HEAD + b"a,DM1," + b"x" * 16_000_000, "longer than 32 KiB"),
    "xlsx": (lambda: workbook("sheet1", b"</sheetData>", b" " * (1 << 20), 513), "more than 512 MiB"),
    "xlsx cell": (lambda: workbook("sheet1", b"</sheetData>", b"x" * (1 << 20), 300), "too long"),
    "xlsx rows": (lambda: workbook("sheet1", b"</sheetData>", LONG_ROW, 2500), "more than 64 MiB"),
    "xlsx styles": (lambda: workbook("styles", b"</cellXfs>", b"<xf></xf>" * 1000, 1000), "styles"),
    "db arrays": (lambda: db_source(b"a : Array[0..30000, 0..30000] of String[2];"), "too large"),
    "db members": (lambda: db_source(b"a:b;" * 1_000_000), "too large"),
}


def capped_gateway(rig):
    plc = Simulator(rig, "cpm2a", "set DM0 7")
    gateway = Gateway(rig, plc.device("oven", 'tags.a = { address = "DM0" }'), command=(*CAPPED, "run"))
    until(lambda: gateway.value("oven/a") == 7)
    return gateway


def run_capped(rig, *arguments):
    return subprocess.run([*CAPPED, *arguments], capture_output=True, text=True, cwd=rig.folder, check=False)


@pytest.mark.parametrize("kind", OVERSIZED)
def test_an_oversized_file_is_refused_as_upload_and_import(rig, kind):
    make, cause = OVERSIZED[kind]
    content, gateway = make(), capped_gateway(rig)
    status, answer = gateway.request("PUT", UPLOAD, content)
    assert (status, cause in answer["error"]) == (400, True), answer
    assert gateway.request("PUT", UPLOAD, HEAD + b"b,DM0\n")[0] == 200
    until(lambda: gateway.value("oven/b") == 7)

    (rig.folder / "tags").write_bytes(content)
    result = run_capped(rig, "import", "tags", "--db=1")
    assert (result.returncode, cause in result.stderr) == (2, True), result.stderr


def test_many_uploads_and_bodies_at_once(rig):
    gateway = capped_gateway(rig)
    upload = (UPLOAD, HEAD + b"a,DM1," + b"x" * 16_000_000)
    nested = ("config/devices/oven/tags/a", b'{"address":"DM0","x":[' + b'{"":0},' * 18_000 + b"0]}")
    with ThreadPoolExecutor(80) as pool:
        statuses = pool.map(lambda request: gateway.request("PUT", *request)[0], [upload, nested] * 40)
        assert set(statuses) == {400}
    assert gateway.value("oven/a") == 7


def test_a_body_past_its_limit_gives_413_also_without_a_length(rig):
    gateway = capped_gateway(rig)
    status, answer = gateway.request("PUT", UPLOAD, b"x" * (40 << 20))
    assert (status, "16 MiB" in answer["error"]) == (413, True)
    assert gateway.request("PUT", "config/devices/oven", b" " * 140_000)[0] == 413
    with socket.create_connection(("127.0.0.1", gateway.http_port), timeout=30) as connection:
        login = gateway.login("engineer")["Authorization"]
        head = (
            f"PUT /api/v1/{UPLOAD} HTTP/1.1\r\nHost: x\r\nAuthorization: {login}\r\nTransfer-Encoding: chunked\r\n\r\n"
        )
        connection.sendall(head.encode() + (b"100000\r\n" + b"x" * (1 << 20) + b"\r\n") * 17)
        assert connection.recv(100).split()[1] == b"413"


@pytest.mark.parametrize(
    ("config", "rows", "cause"),
    [
        ('tags_file = "t.csv"', 5_000_000, "more than 500000 tags"),
        ('tags_file = "t.csv"', 12_000_000, "larger than 64 MiB"),
        ('tags_file = "t.csv"', 30_000, "and 29799 more"),
        ("", 0, "fits into the 512 MiB"),
    ],
)
def test_an_oversized_config_is_refused_by_check_and_by_a_reload(rig, config, rows, cause):
    gateway = capped_gateway(rig)
    (gateway.folder / "t.csv").write_bytes(HEAD + b"t,DM1\n" * rows)
    config = config or "[devices.oven.tags]\n" + "".join(f't{n}={{address="DM1"}}\n' for n in range(900_000))
    assert cause in gateway.reload(OVEN + config)
    assert gateway.value("oven/a") == 7
    result = run_capped(rig, "check", "-c", gateway.path)
    assert (result.returncode, cause in result.stderr) == (2, True), result.stderr[-500:]


def test_a_config_that_fits_into_the_memory_is_taken(rig):
    tags = "".join(f't{n}={{address="DM1"}}\n' for n in range(300_000))
    (rig.folder / "large.toml").write_text(f"{OVEN}[devices.oven.tags]\n{tags}")
    result = run_capped(rig, "check", "-c", rig.folder / "large.toml")
    assert result.returncode == 0, result.stderr[-500:]


@pytest.mark.parametrize(
    ("line", "count"),
    [
        ('tags.m{n}.drive.status.speed = {{ address = "DM1", type = "i16" }}', 300_000),
        ('tags.t{n} = {{ address = "DM1", description = "d{n}" }}', 490_000),
    ],
    ids=["folders", "descriptions"],
)
def test_a_config_that_needs_more_than_it_seems_to_is_refused(rig, line, count):
    (rig.folder / "large.toml").write_text(OVEN + "\n".join(line.format(n=n) for n in range(count)))
    result = run_capped(rig, "check", "-c", rig.folder / "large.toml")
    assert (result.returncode, "fits into the 512 MiB" in result.stderr) == (2, True), result.stderr[-500:]


def test_a_reload_is_refused_if_the_running_tags_leave_no_room(rig):
    (rig.folder / "t.csv").write_bytes(HEAD + b"".join(b"t%d,DM1,d%d\n" % (n, n) for n in range(450_000)))
    config = OVEN + 'tags_file = "../t.csv"'
    gateway = Gateway(rig, config, command=(*CAPPED, "run"))
    assert "fits into the 512 MiB" in gateway.reload(config)
    assert gateway.device("oven")["bad_tags"] == 450_000


def test_a_config_that_cannot_fit_into_the_memory_is_refused(rig):
    gateway = capped_gateway(rig)
    tags = "".join(f't{n}={{address="DM1"}}\n' for n in range(900_000))
    assert "fits into the 512 MiB" in gateway.reload(f"{OVEN}[devices.oven.tags]\n{tags}")
    assert gateway.request("GET", "config")[0] == 400
    assert gateway.value("oven/a") == 7


@pytest.mark.parametrize(
    ("file", "section", "cause"),
    [
        ("profiles/cpm2a.toml", "", "larger than 256 KiB"),
        ("big", '[mqtt]\nurl = "mqtt://127.0.0.1:PORT"\nusername = "u"\npassword_file = "big"', "larger than 256 KiB"),
        ("big", '[mqtt]\nurl = "mqtts://127.0.0.1:PORT"\nca_file = "big"', "larger than 4 MiB"),
        ("big", '[relay]\nlisten = "127.0.0.1:PORT"\ncert_file = "big"\nkey_file = "big"', "larger than 4 MiB"),
    ],
)
def test_an_oversized_file_that_the_config_names_is_refused(rig, file, section, cause):
    gateway = capped_gateway(rig)
    (gateway.folder / "profiles").mkdir()
    with (gateway.folder / file).open("wb") as sparse:
        sparse.truncate(700 << 20)
    assert cause in gateway.reload(OVEN + section.replace("PORT", str(free_port())))
    assert gateway.value("oven/a") == 7
