"""Prints the libraries that a build is made from, with their licence texts.

Arguments: uPlot's folder, the target's triple, and cargo's flags for features.
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

LICENCE_FILE = re.compile(r"licen[cs]e|copying|copyright|notice|unlicense", re.IGNORECASE)
# For libraries that name a licence, but come without its text.
COMMON_TEXTS = Path("/usr/share/common-licenses")

INTRODUCTION = """\
plcgate is built from these libraries, and from Rust's standard library (MIT OR Apache-2.0). None of them is changed.
The source of each is in the Rust or npm registry under its name and version, and at the address given here.
The licence texts follow the list.
"""


@dataclass
class Library:
    name: str
    licence: str
    source: str
    folder: Path

    def texts(self) -> list[str]:
        files = [path for path in sorted(self.folder.iterdir()) if LICENCE_FILE.match(path.name) and path.is_file()]
        common = [COMMON_TEXTS / word for word in re.findall(r"[\w.-]+", self.licence)]
        return [path.read_text(errors="replace").strip() for path in files or common if path.is_file()]


def cargo(*arguments: str) -> str:
    return subprocess.run(["cargo", *arguments, "--locked"], stdout=subprocess.PIPE, text=True, check=True).stdout


def crates(triple: str, features: list[str]) -> list[Library]:
    # Build dependencies count, since the OPC UA standard nodes come from one.
    tree = cargo("tree", "--quiet", "--edges=no-dev", "--prefix=none", f"--target={triple}", *features)
    used = {" ".join(line.split()[:2]) for line in tree.splitlines()}
    libraries = []
    for crate in json.loads(cargo("metadata", "--quiet", "--format-version=1"))["packages"]:
        name = f"{crate['name']} v{crate['version']}"
        if name in used and crate["source"]:
            folder = Path(crate["manifest_path"]).parent
            libraries.append(Library(name, crate["license"] or "see its text", crate["repository"] or "", folder))
    return libraries


def npm_package(folder: Path) -> Library:
    package = json.loads((folder / "package.json").read_text())
    return Library(f"{package['name']} v{package['version']}", package["license"], package["homepage"], folder)


def main(uplot: str, triple: str, *features: str) -> None:
    libraries = sorted([*crates(triple, list(features)), npm_package(Path(uplot))], key=lambda library: library.name)
    users_of: dict[str, list[str]] = defaultdict(list)
    print(INTRODUCTION)
    for library in libraries:
        print(f"{library.name}: {library.licence}. {library.source}".strip())
        for text in library.texts():
            users_of[text].append(library.name)
    for text, names in users_of.items():
        print(f"\n{'=' * 80}\nFor {', '.join(names)}:\n\n{text}")


if __name__ == "__main__":
    main(*sys.argv[1:])
