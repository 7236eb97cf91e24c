"""The manual's links resolve, its config examples are valid, and it names every key and model."""

import re
import textwrap

from rig.core import REPOSITORY

MANUAL = sorted(REPOSITORY.glob("docs/*.md"))
PAGES = [*MANUAL, *REPOSITORY.glob("README*.md"), REPOSITORY / "certs/README.md"]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """The anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / (path or page.name)
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


def examples(page, language):
    blocks = re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    return [textwrap.dedent(block) for block in blocks]


def test_every_relative_link_and_anchor_resolves():
    assert len(MANUAL) > 20
    assert [(page.name, link) for page in PAGES for link in broken_links(page)] == []


def test_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# A PLC's `mode`\n[1](#a-plcs-mode) [2](a.md#gone) [3](b.md)\n```\n# gone\n```\n")
    assert broken_links(page) == ["a.md#gone", "b.md"]


def test_every_example_with_a_device_passes_check(rig):
    (rig.folder / "oven.csv").write_text(examples(REPOSITORY / "docs/tag-files.md", "csv")[0])
    configs = [(page.name, text) for page in PAGES for text in examples(page, "toml") if "[devices." in text]
    assert len(configs) > 10
    for name, text in configs:
        # A page cannot show a real password hash.
        without_users = re.sub(r"\[users\..*?\n\n", "", text, flags=re.DOTALL)
        (rig.folder / "plcgate.toml").write_text(without_users)
        result = rig.run("check")
        assert result.returncode == 0, (name, result.stderr)


def device(model, connect="/dev/ttyUSB0", keys=""):
    return f'[devices.plc]\nmodel = "{model}"\nconnect = "{connect}"\n{keys}'


# A config that ends inside a table, and the pages that describe that table.
TABLES = [
    ("[gateway]", ["configuration"]),
    ("[users.alice]", ["configuration"]),
    ("[history]", ["history"]),
    ("[http]", ["console"]),
    ("[opcua]", ["opcua"]),
    ("[mqtt]", ["mqtt", "sparkplug"]),
    ("[relay]", ["relay"]),
    ("[relay]\n[sites.plant1]", ["relay"]),
    ("[uplink]", ["relay"]),
    ("[dial_in]", ["relay"]),
    (device("cpm2a", keys='[devices.plc.tags.n]\naddress = "DM0"'), ["configuration"]),
    (device("cpm2a", keys='[devices.plc.tags.n]\naddress = "DM0"\n[devices.plc.tags.n.alarm]'), ["configuration"]),
    (device("cpm2a"), ["configuration", "relay", "omron"]),
    (device("cj2", "udp://127.0.0.1"), ["configuration", "relay", "fins-ethernet"]),
    (device("fx2n"), ["configuration", "relay", "mitsubishi"]),
    (device("fx2n", keys='protocol = "computer-link"'), ["configuration", "relay", "computer-link"]),
    (device("fx5u", "tcp://127.0.0.1:5002"), ["configuration", "relay", "mc-protocol"]),
    (device("s7-1200", "tcp://127.0.0.1"), ["configuration", "relay", "siemens"]),
    (device("modbus"), ["configuration", "relay", "modbus"]),
]


def test_every_config_key_is_on_its_page(rig):
    missing = []
    for table, pages in TABLES:
        (rig.folder / "plcgate.toml").write_text(f"{table}\nzzzz = 1\n")
        keys = re.search(r"zzzz: unknown key; known here: (.*)", rig.run("check").stderr)[1].split(", ")
        text = "".join((REPOSITORY / f"docs/{page}.md").read_text() for page in pages)
        missing += [(table, key) for key in keys if not re.search(rf"`{key}`|\b{key} = ", text)]
    assert missing == []


def test_every_built_in_model_is_in_the_manual():
    text = "".join(page.read_text() for page in MANUAL)
    models = [path.stem for path in REPOSITORY.glob("profiles/*.toml")]
    assert models
    assert [model for model in models if f"`{model}`" not in text] == []
