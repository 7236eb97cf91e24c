"""Node-RED with node-red-contrib-s7, doing the gateway's job."""

import json
import os
from pathlib import Path

from rig import Process, Rig, free_port


def start(rig: Rig, plc_port: int, count: int, broker_port: int, is_batch: bool, cycle_ms: int) -> Process:
    """Publishes one object for each scan at QoS 1, or one message for each change at QoS 0, under `red/`."""
    modules, folder = Path(os.environ["NODE_RED_MODULES"]), rig.folder / "node-red"
    folder.mkdir()
    (folder / "node_modules").symlink_to(modules)
    settings = {"uiHost": "127.0.0.1", "uiPort": free_port(), "httpAdminRoot": False, "httpNodeRoot": False}
    (folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)}")
    endpoint = {
        "transport": "iso-on-tcp",
        "address": "127.0.0.1",
        "port": plc_port,
        "connmode": "rack-slot",
        "rack": 0,
        "slot": 1,
        "cycletime": cycle_ms,
        "timeout": 5000,
        "vartable": [{"name": f"{'' if is_batch else 'red/'}t{n}", "addr": f"DB1,INT{2 * n}"} for n in range(count)],
    }
    flow = [
        {"id": "tab", "type": "tab"},
        {"id": "plc", "type": "s7 endpoint", **endpoint},
        {"id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": broker_port, "protocolVersion": 4},
        {
            "id": "in",
            "z": "tab",
            "type": "s7 in",
            "endpoint": "plc",
            "mode": "all" if is_batch else "all-split",
            "diff": not is_batch,
            "wires": [["out"]],
        },
        {
            "id": "out",
            "z": "tab",
            "type": "mqtt out",
            "broker": "broker",
            "topic": "red/all" if is_batch else "",
            "qos": str(int(is_batch)),
        },
    ]
    (folder / "flows.json").write_text(json.dumps(flow))
    return Process(
        rig, ["node", modules / "node-red/red.js", "--no-telemetry", "--userDir", folder, folder / "flows.json"]
    )
