"""Runs the benchmarks and prints their table. docs/performance.md explains the methods."""

import argparse
import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import build
import lines
import loading
import memory
import modbus
import opcua_server
import relay
import reports
import storage
import throughput
from measure import Row
from medians import median_row
from rig import Rig

BENCHMARKS: dict[str, Callable[[Rig], Iterator[Row]]] = {
    "batch": throughput.batches_beside_node_red,
    "per-tag": partial(throughput.topics_beside_node_red, cycle_ms=100),
    "per-tag-50ms": partial(throughput.topics_beside_node_red, cycle_ms=50),
    "scale": throughput.ten_times_the_tags,
    "million": memory.a_million_tags,
    "check": memory.check_of_a_large_config,
    "level": memory.after_reloads_and_uploads,
    "loading": loading.devices_and_tags,
    "opcua": opcua_server.one_subscriber,
    "opcua-items": opcua_server.many_items,
    "opcua-idle": opcua_server.idle,
    "adjacent": lines.adjacent_words,
    "scattered": lines.scattered_words,
    "scattered-s7": lines.scattered_s7_tags,
    "modbus-rtu": modbus.adjacent_registers,
    "modbus-tcp": modbus.beside_an_s7,
    "write": lines.write_on_a_busy_line,
    "idle": storage.unchanging_tags,
    "wear": storage.flash_wear,
    "backlog": storage.backlog,
    "query": storage.query_of_a_full_store,
    "report": reports.a_day_of_50_tags,
    "tag-list": reports.a_page_of_100000_tags,
    "relay": relay.beside_ser2net,
    "build": build.from_cold,
}


def run(name: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), checks_answers=False) as rig:
        try:
            return list(BENCHMARKS[name](rig))
        except BaseException:
            for log in rig.logs:
                print(f"--- {log.name}\n{log.read_text(errors='replace')[-1500:]}", file=sys.stderr)
            raise


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Without names, all are run.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--runs", type=int, default=3, help="each figure is the median of so many (default: 3)")
    options = parser.parse_args()
    names = options.names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[:1]
    print(f"{os.cpu_count()} cores, {''.join(processor)}, Linux {os.uname().release}\n")
    print("| Work | plcgate | Beside | Target | Met |\n|---|---|---|---|---|")
    for name in names:
        for runs in zip(*(run(name) for _ in range(options.runs)), strict=True):
            print(median_row(runs), flush=True)


if __name__ == "__main__":
    main()
