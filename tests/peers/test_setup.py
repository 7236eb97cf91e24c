"""From an empty folder to the first engineer, and the users after that."""

import hashlib
import json
import re
import signal
import ssl
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from rig import BINARY, PASSWORD, Gateway, Process, free_port, until, users
from rig.core import REPOSITORY
from rig.first_start import NewGateway
from test_console import page  # noqa: F401


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def hang_up(gateway):
    before = gateway.process.log.count("was reloaded (SIGHUP)")
    gateway.process.popen.send_signal(signal.SIGHUP)
    until(lambda: gateway.process.log.count("was reloaded (SIGHUP)") > before)


def test_without_the_flag_there_is_no_config_and_no_link(rig):
    assert rig.run("run").returncode == 2
    assert list(rig.folder.iterdir()) == []
    (rig.folder / "plcgate.toml").write_text('[http]\nlisten = "127.0.0.1:0"\n')
    process = Process(rig, [BINARY, "run"])
    process.wait_for_log("has started as")
    assert (process.stop(), "#setup" in process.log, "nobody can log in" in process.log) == (0, False, True)


def test_the_link_comes_without_a_warning_that_nobody_can_log_in(rig):
    gateway = NewGateway(rig)
    assert gateway.link
    hang_up(gateway)
    assert "nobody can log in" not in gateway.process.log


def test_only_the_link_makes_the_first_engineer_and_only_once(rig):
    gateway = NewGateway(rig)
    token = gateway.token
    assert mode(gateway.path) == 0o600
    assert [gateway.request("GET", path, user=None)[0] for path in ("status", "config", "users")] == [401] * 3
    assert [gateway.set_up(wrong) for wrong in ("", token[:-1], token + "0", "0" * 32)] == [403] * 4
    assert [gateway.set_up(token, "a:b"), gateway.set_up(token, password="")] == [400, 400]

    names = [f"user{number}" for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda name: gateway.set_up(token, name), names))
    assert (answers.count(200), set(answers) <= {200, 403, 409}) == (1, True)
    gateway.user = names[answers.index(200)]
    assert gateway.get("users") == [{"name": gateway.user, "role": "engineer"}]
    assert (gateway.set_up(token, "late"), mode(gateway.path)) == (403, 0o600)

    served = json.dumps([gateway.get(path) for path in ("events", "status", "config", "/metrics")])
    assert "the setup link made the user" in served
    assert not any(secret in served for secret in (token, PASSWORD, "argon2"))
    gateway.process.stop()
    assert not any(token.encode() in path.read_bytes() for path in gateway.folder.rglob("*") if path.is_file())
    gateway.start()
    assert gateway.get("setup") == {"has_users": True, "has_link": False}
    assert "#setup" not in gateway.process.log


def test_a_reload_replaces_the_link_and_a_user_from_the_shell_ends_it(rig):
    gateway = NewGateway(rig)
    first = gateway.token
    hang_up(gateway)
    second = until(lambda: re.findall(r"token=(\w+)", gateway.process.log)[1:])[0]
    assert gateway.set_up(first) == 403
    assert rig.run("users", "add", "anna", "--role=engineer", "-c", gateway.path, stdin=PASSWORD).returncode == 0
    assert gateway.set_up(second) == 409
    hang_up(gateway)
    assert (gateway.set_up(second), gateway.request("GET", "users", user="anna")[0]) == (403, 200)


def test_with_tls_the_log_names_the_certificate_even_at_a_quiet_level(rig):
    gateway = NewGateway(rig, PLCGATE_HTTP__TLS="true", PLCGATE_LOG="error")
    assert gateway.link.startswith(f"https://127.0.0.1:{gateway.http_port}/#setup?token=")
    served = ssl.PEM_cert_to_DER_cert(ssl.get_server_certificate(("127.0.0.1", gateway.http_port)))
    gateway.process.wait_for_log(hashlib.sha256(served).hexdigest())


def test_a_read_only_config_runs_as_before_and_gets_no_link(rig):
    path = rig.folder / "new/plcgate.toml"
    path.parent.mkdir()
    path.write_text('[http]\nanonymous = "read"\n')
    path.chmod(0o444)
    gateway = NewGateway(rig)
    gateway.process.wait_for_log("no link to make one, since the configuration is read-only")
    assert gateway.request("GET", "setup", user=None) == (200, {"has_users": False, "has_link": False})
    assert (gateway.request("GET", "status", user=None)[0], path.read_text()) == (200, '[http]\nanonymous = "read"\n')


def test_the_image_and_the_unit_start_with_setup():
    assert 'CMD ["run", "--setup"]' in (REPOSITORY / "Dockerfile").read_text()
    assert "plcgate run --setup" in (REPOSITORY / "examples/plcgate.service").read_text()


@pytest.mark.parametrize(("line_end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16")])
def test_the_users_command_keeps_the_layout_and_closes_the_file_to_others(rig, line_end, encoding):
    path = rig.folder / "plcgate.toml"
    original = f'# 车间 1\n[gateway]\nname   = "a"  # kept\n\n[http]\nlisten = "127.0.0.1:{free_port()}"\n'
    original = original.replace("\n", line_end).encode(encoding)
    path.write_bytes(original)
    path.chmod(0o644)
    added = rig.run("users", "add", "王 工.1", "--role", "operator", stdin="first\n")
    assert (added.returncode, "next reload" in added.stdout, mode(path)) == (0, True, 0o600)
    assert path.read_bytes().startswith(original)
    before = path.read_bytes()
    for refused in (["add", "王 工.1", "--role=viewer"], ["add", "anonymous", "--role=viewer"], ["passwd", "nobody"]):
        assert rig.run("users", *refused, stdin="x").returncode == 2
    assert (rig.run("users", "passwd", "王 工.1", stdin="\n").returncode, path.read_bytes()) == (2, before)
    assert rig.run("users", "role", "王 工.1", "engineer").returncode == 0
    assert rig.run("users", "list").stdout.split("\n")[1].split() == ["王", "工.1", "engineer"]
    assert rig.run("users", "remove", "王 工.1").returncode == 0
    assert path.read_bytes() == original


def test_a_password_from_the_shell_applies_at_the_next_reload(rig):
    gateway = Gateway(rig, "")
    assert rig.run("users", "-c", gateway.path, "passwd", "viewer", stdin="new 密码\n").returncode == 0
    hang_up(gateway)
    assert gateway.request("POST", "login", {"user": "viewer", "password": "new 密码"})[0] == 200
    assert gateway.request("GET", "me", user="viewer")[0] == 401


def test_a_user_that_the_environment_sets_is_not_changed_in_vain(rig):
    (rig.folder / "plcgate.toml").write_text(users())
    result = rig.run("users", "role", "viewer", "engineer", PLCGATE_USERS__VIEWER__ROLE="operator")
    assert (result.returncode, "environment variable" in result.stderr) == (2, True)


def test_secrets_that_others_can_read_get_a_warning_until_an_edit_closes_the_file(rig):
    warning = "every user of this machine can read it"
    path = rig.folder / "plcgate.toml"
    for secret, is_warned in (('password = "x"', True), ('# password = "x"', False)):
        path.write_text(f'[mqtt]\nurl = "mqtt://127.0.0.1:1"\nusername = "u"\n{secret}\n')
        path.chmod(0o644)
        assert (warning in rig.run("check").stderr) == is_warned
    gateway = Gateway(rig, "")
    gateway.process.stop()
    gateway.path.chmod(0o644)
    gateway.start()
    assert warning in gateway.process.log
    device = {"model": "cpm2a", "connect": str(rig.folder / "no-port")}
    assert gateway.request("PUT", "config/devices/oven", device)[0] == 200
    assert (mode(gateway.path), warning in rig.run("check", "-c", gateway.path).stderr) == (0o600, False)


def test_engineers_manage_users_and_the_last_one_stays(rig):
    gateway = Gateway(rig, "")
    anna = {"name": "anna", "role": "engineer", "password": PASSWORD}
    for method, path in (("GET", "users"), ("POST", "users"), ("PATCH", "users/viewer"), ("DELETE", "users/viewer")):
        assert gateway.request(method, path, user="operator")[0] == 403
    assert gateway.request("DELETE", "users/engineer")[0] == 409
    assert gateway.request("PATCH", "users/engineer", {"role": "viewer"})[0] == 409
    assert gateway.request("PATCH", "users/nobody", {"role": "viewer"})[0] == 404
    assert [gateway.request("POST", "users", anna)[0] for _ in range(2)] == [200, 409]
    assert gateway.request("PATCH", "users/viewer", {"role": "operator"})[0] == 200
    assert gateway.request("GET", "me", user="viewer")[1]["role"] == "operator"
    assert gateway.request("PATCH", "users/operator", {"password": "another one"})[0] == 200
    assert gateway.request("POST", "login", {"user": "operator", "password": "another one"})[0] == 200
    told = json.dumps([gateway.get("users"), gateway.get("events")]) + gateway.process.log
    assert "the role operator (was viewer)" in told
    assert not any(secret in told for secret in ("argon2", "another one", PASSWORD))

    with ThreadPoolExecutor(2) as pool:
        names = ["anna", "engineer"]
        answers = pool.map(lambda name: gateway.request("DELETE", f"users/{name}", user=name)[0], names)
        assert sorted(answers) == [200, 409]


def fill_in_password(within, password):
    within.get_by_label("Password", exact=True).fill(password)
    within.get_by_label("Password again").fill(password)


def test_a_browser_goes_from_an_empty_folder_to_the_console_and_adds_a_user(rig, page):  # noqa: F811
    gateway = NewGateway(rig)
    link = gateway.link
    requested = []
    page.on("request", lambda request: requested.append(request.url.partition("#")[0]))
    page.goto(link.partition("#")[0])
    expect(page.get_by_text("Open the setup link from the gateway's log")).to_be_visible()
    page.goto(link + "0")
    expect(page.get_by_text("Set up plcgate")).to_be_visible()
    page.get_by_label("User").fill("engineer")
    fill_in_password(page, PASSWORD)
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("invalid, used or expired")
    page.goto(link)
    expect(page.get_by_text("invalid, used or expired")).to_be_hidden()
    page.get_by_role("button", name="Create and log in").click()
    expect(page.get_by_role("button", name="Add a device")).to_be_visible()
    assert page.url.endswith("/#configuration")
    assert not any(gateway.token in address for address in requested)

    page.goto(link.partition("#")[0] + "#users")
    page.get_by_role("button", name="Add user").click()
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("User", exact=True).fill("<b>王")
    fill_in_password(dialog, PASSWORD)
    dialog.get_by_label("Password again").fill("a slip")
    assert not dialog.locator("form").evaluate("form => form.checkValidity()")
    fill_in_password(dialog, PASSWORD)
    page.keyboard.press("Enter")
    row = page.get_by_role("row").filter(has_text="<b>王")
    row.get_by_role("button", name="Change role").click()
    dialog.get_by_role("combobox").select_option("viewer")
    dialog.get_by_role("button", name="Save").click()
    expect(row).to_contain_text("viewer")
    assert gateway.request("GET", "me", user="<b>王")[1]["role"] == "viewer"
    row.get_by_role("button", name="Remove").click()
    dialog.get_by_role("button", name="Remove").click()
    expect(row).to_have_count(0)

    cookies = page.context.cookies()
    page.get_by_role("button", name="Set password").click()
    fill_in_password(dialog, "another one")
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Log in")).to_be_visible()
    cookie = {"Cookie": f"{cookies[0]['name']}={cookies[0]['value']}"}
    assert gateway.request("GET", "me", user=None, headers=cookie)[0] == 401
