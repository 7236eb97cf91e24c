"""What the build compiles."""

import subprocess
from collections import Counter
from pathlib import Path

import pytest


def cargo_tree(*arguments):
    command = ["cargo", "tree", "--frozen", "--prefix", "none", *arguments]
    lines = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True).stdout
    return [tuple(line.split()[:2]) for line in lines.splitlines() if line]


@pytest.mark.parametrize("edges", ["normal,build", "normal,build,dev"])
def test_no_library_is_compiled_once_for_the_build_and_again_for_the_program(edges):
    listed = Counter(cargo_tree("--edges", edges, "--duplicates", "--depth", "0"))
    assert [package for package, times in listed.items() if times > 1] == [], "see [build-dependencies] in Cargo.toml"


def test_there_is_one_toml_parser_and_one_http_stack():
    versions = Counter(name for name, _ in set(cargo_tree("--edges", "normal,build")))
    assert [versions[name] for name in ("toml", "toml_edit", "hyper", "axum")] == [0, 1, 1, 1]
