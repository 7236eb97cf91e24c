"""The keys of [http], and the API as the manual shows it."""

import re
import ssl

import pytest

from rig import Gateway, Identity, Simulator, until
from rig.core import REPOSITORY

SETPOINT = 'tags.setpoint = { address = "DM10", access = "rw" }\n'
TAG = "tags/oven/setpoint"


def oven_gateway(rig, http):
    gateway = Gateway(rig, Simulator(rig, "cpm2a").device("oven", SETPOINT), http=http)
    until(lambda: gateway.value("oven/setpoint") == 0)
    return gateway


@pytest.mark.parametrize(
    ("setting", "statuses"),
    [("", [401, 401]), ('anonymous = "read"', [200, 401]), ('anonymous = "write"', [200, 200])],
)
def test_anonymous_may_read_or_write_but_never_configure(rig, setting, statuses):
    gateway = oven_gateway(rig, setting)
    assert [gateway.request(method, TAG, body, None)[0] for method, body in [("GET", None), ("PUT", 1)]] == statuses
    device = "config/devices/oven"
    routes = [("GET", "config"), ("POST", "reload"), ("POST", "config/test-read"), ("DELETE", device)]
    routes += [(method, device + part) for method in ("GET", "PUT") for part in ("", "/tags/setpoint", "/tag-file")]
    for method, path in [*routes, ("DELETE", f"{device}/tags/setpoint")]:
        assert [gateway.request(method, path, None, user)[0] for user in (None, "operator")] == [401, 403], path


def test_a_browser_writes_without_a_login_only_under_a_known_name(rig):
    gateway = oven_gateway(rig, 'anonymous = "write"\nhosts = ["Gateway.example"]')

    def write(host, user=None):
        return gateway.request("PUT", TAG, 1, user, {"Host": f"{host}:8080", "Origin": f"http://{host}:8080"})[0]

    assert [write(host) for host in ("gateway.example", "localhost", "192.0.2.1", "[::1]")] == [200] * 4
    assert [write("other.example"), write("other.example", "operator")] == [401, 200]


def test_a_certificate_of_the_users_turns_tls_on(rig):
    identity = Identity(rig.folder, "own")
    gateway = Gateway(rig, "", http=f'cert_file = "{identity.cert_file}"\nkey_file = "{identity.key_file}"')
    shown = ssl.get_server_certificate(("127.0.0.1", gateway.http_port))
    assert ssl.PEM_cert_to_DER_cert(shown) == ssl.PEM_cert_to_DER_cert(identity.cert_file.read_text())


def test_the_openapi_file_is_served_and_the_manuals_examples_work(rig):
    plc = Simulator(rig, "cpm2a")
    gateway = Gateway(rig, plc.device("oven", SETPOINT + 'tags.temperature = { address = "DM11" }'))
    assert gateway.get("openapi.yaml") == (REPOSITORY / "docs/openapi.yaml").read_text()
    until(lambda: gateway.value("oven/temperature") == 0)
    examples = re.findall(
        r"curl -u alice (?:-X (\w+) -d (\d+) )?'?http://[^/]+([^'\n]+)", (REPOSITORY / "docs/console.md").read_text()
    )
    assert len(examples) == 3
    for method, body, path in examples:
        assert gateway.request(method or "GET", path, body.encode() or None, "operator")[0] == 200, path
    assert plc.get("DM10") == 50
