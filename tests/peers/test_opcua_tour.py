import sys
from pathlib import Path

import tour
from rig import node_modules

CLIENTS = Path(tour.__file__).parent


def test_asyncua_takes_the_tour(rig):
    tour.Tour(rig, [sys.executable, CLIENTS / "asyncua_client.py"]).take()


def test_node_opcua_takes_the_tour(rig):
    tour.Tour(rig, ["node", CLIENTS / "node-opcua/client.cjs"], NODE_PATH=node_modules("node-opcua")).take()
