"""The console in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from rig import BINARY, PASSWORD, Gateway, Process, Simulator, free_port

HOSTILE = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=30_000)


@pytest.fixture
def page(rig):
    assert shutil.which("chromium"), "Chromium is not installed; run scripts/test"
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(
            viewport={"width": 1280, "height": 800}
        )
        mishaps = []
        page.on("pageerror", lambda error: mishaps.append(error))
        page.on("dialog", lambda dialog: (mishaps.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or mishaps.append(request.url))
        yield page
        assert mishaps == []


def log_in(page, user, password=PASSWORD):
    page.get_by_label("User").fill(user)
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Log in").click()


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def go_to(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).click()


def row(page, name):
    return page.locator(".row", has=page.get_by_text(name, exact=True))


def test_an_engineer_adds_a_tag_writes_watches_the_trend_and_acknowledges(rig, page):
    port = free_port()
    demo = Process(rig, [BINARY, "demo", "--opcua=127.0.0.1:0", "--mqtt=127.0.0.1:0", f"--http=127.0.0.1:{port}"])
    password = demo.wait_for_log(r"engineer / (\w+)")[1]
    page.goto(f"http://127.0.0.1:{port}/")
    press(page, "Log in")
    log_in(page, "engineer", password)
    expect(page.get_by_text("engineer (engineer)")).to_be_visible()
    expect(page.get_by_text("3 of 3")).to_be_visible()

    go_to(page, "Tags")
    expect(row(page, "oven.setpoint")).to_be_visible()
    press(page, "Add tag")
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("Name").fill(HOSTILE)
    dialog.get_by_label("Address").fill("DM9999")
    press(dialog, "Save")
    expect(dialog).to_contain_text("out of range")
    dialog.get_by_label("Address").fill("DM10")
    dialog.get_by_label("Type").fill("bcd16")
    dialog.get_by_text("Alarm", exact=True).click()
    dialog.get_by_label("High", exact=True).fill("80")
    press(dialog, "Test read")
    expect(dialog).to_contain_text("The PLC answers: 60")
    press(dialog, "Save")
    expect(row(page, f"oven.{HOSTILE}").locator(".value")).to_have_text("60")

    press(row(page, "oven.setpoint"), "Write")
    dialog.get_by_label("New value").fill("120")
    press(dialog, "Next")
    expect(page.get_by_text("Write 120 °C to oven.setpoint")).to_be_visible()
    expect(row(page, "oven.setpoint").locator(".value")).to_have_text("60")
    press(dialog, "Write")
    expect(row(page, f"oven.{HOSTILE}").locator(".value")).to_have_text("120")

    press(row(page, f"oven.{HOSTILE}"), "Trend")
    go_to(page, "Tags")
    press(row(page, "oven.temperature"), "Trend")
    expect(page.locator("td.reading")).to_have_count(2)
    before = page.locator("canvas").screenshot()
    for _ in range(600):
        if int(page.locator("td.reading").last.inner_text()) > 75:
            break
        page.wait_for_timeout(100)
    assert int(page.locator("td.reading").last.inner_text()) > 75
    assert page.locator("canvas").screenshot() != before

    go_to(page, "Alarms")
    alarm = page.get_by_role("row").filter(has_text=f"{HOSTILE} is above 80")
    press(alarm, "Acknowledge")
    expect(alarm).to_contain_text("acknowledged by engineer")
    for name, text in [
        ("Events", HOSTILE),
        ("Overview", HOSTILE),
        ("Communication", "DM10-DM11"),
        ("Relay", "1001"),
        ("Certificates", "No client"),
        ("Configuration", "cpm2a"),
    ]:
        go_to(page, name)
        expect(page.get_by_role("main")).to_contain_text(text)
        expect(page.locator("main img")).to_have_count(0)

    demo.stop()
    expect(page.get_by_role("alert")).to_contain_text("out of date")


def test_a_device_is_added_with_10_000_tags_and_a_viewer_only_looks(rig, page):
    plc, gateway = (
        Simulator(rig, "s7-1500", "db 1 20000", "fill DB1.DBW0 10000 0 1"),
        Gateway(rig, "# a comment of the user\n"),
    )
    (rig.folder / "tags.csv").write_text(
        "name;address\n" + "".join(f"t{index};DB1.DBW{2 * index}\n" for index in range(10_000))
    )
    page.goto(f"http://127.0.0.1:{gateway.http_port}/#configuration")
    log_in(page, "engineer")
    press(page, "Add device")
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("Name").fill("plc")
    dialog.get_by_label("Model").first.select_option("s7-1500")
    dialog.get_by_label("Connection").fill(plc.connect)
    dialog.get_by_label("Address for a test read").fill("DB1.DBW14")
    press(dialog, "Test read")
    expect(dialog).to_contain_text("The PLC answers: 7")
    press(dialog, "Save")
    press(page, "Upload tags")
    dialog.locator("input[type=file]").set_input_files(rig.folder / "tags.csv")
    press(dialog, "Upload")
    expect(dialog).to_contain_text("10,000 tags are live")
    assert "# a comment of the user" in gateway.path.read_text()
    gateway.path.chmod(0o444)
    press(dialog, "Close")
    expect(page.get_by_text("the configuration is read-only")).to_be_visible()
    assert gateway.request("DELETE", "config/devices/plc")[0] == 409

    press(page, "Log out")
    log_in(page, "viewer")
    go_to(page, "Tags")
    expect(page.get_by_text("10,000 tags")).to_be_visible()
    page.locator(".viewport").evaluate("element => element.scrollTo(0, element.scrollHeight)")
    expect(row(page, "plc.t9999").locator(".value")).to_have_text("9999")
    assert page.locator(".row").count() < 120
    page.get_by_label("Search").fill("DBW8642")
    expect(page.locator(".row .value")).to_have_text(["4321"])
    expect(page.get_by_role("button", name="Edit")).to_have_count(0)
