"""A simulated PLC for each protocol, whose words say which tag they are and how old."""

import random

from rig import Rig, Simulator

# Each device is named after its protocol.
MODELS = {
    "c-mode": "cpm2a",
    "fins": "cp1h",
    "programming-port": "fx2n",
    "s7": "s7-1500",
    "modbus-tcp": "modbus",
    "modbus-rtu": "modbus",
    "modbus-ascii": "modbus",
    "fins-tcp": "cj2",
    "fins-udp": "cj2",
    "mc-1e": "fx3u",
    "mc-3e": "fx5u",
    "computer-link": "fx3u",
}
ON_PORTS = ["c-mode", "programming-port", "modbus-rtu", "computer-link"]
ON_TCP = [name for name in MODELS if name not in [*ON_PORTS, "fins-udp"]]
# Blocks of one length, whose replies can be mistaken for each other.
BLOCKS = 4
WORDS = 2
TAGS = [(name, tag) for name in MODELS for tag in range(BLOCKS * WORDS)]
# A word holds its tag's number above a counter.
COUNTER_BITS = 10
COUNTER = (1 << COUNTER_BITS) - 1
# In seconds. The counters step this often, so a value that stays good for much longer than both is stale.
STEP = 0.5
MAX_AGE = 2
# For a simulator or a timer that a busy machine holds up.
SLACK = 1
TARGET_WORD = 500


def address(device: str, word: int) -> str:
    if device.startswith("modbus"):
        return f"holding:{word}"
    return f"DB1.DBW{2 * word}" if device == "s7" else f"D{word}"


def start_plc(rig: Rig, name: str, dice: random.Random) -> Simulator:
    commands = ["mode monitor"] if name == "c-mode" else []
    for block in range(BLOCKS):
        first = address(name, 100 * block)
        commands.append(f"fill {first} {WORDS} {block * WORDS << COUNTER_BITS} {1 << COUNTER_BITS}")
        commands.append(f"ramp {first} {WORDS} {1000 * STEP:.0f} {COUNTER}")
    flags = ["--fault", "drop=0.01,damage=0.01", "--seed", dice.randrange(1 << 32)]
    return Simulator(rig, f"{MODELS[name]}/{name}", *commands, pty=name if name in ON_PORTS else None, flags=flags)


def device(name: str, plc: Simulator, dice: random.Random) -> str:
    """A description differs at random, so that a reload changes some devices and leaves others."""
    keys = f'timeout = "400ms"\ndemoted_interval = "500ms"\nmax_age = "{MAX_AGE}s"\n'
    keys += "" if name == "fins-udp" else f'relay_id = "{name}"\n'
    target = f'address = "{address(name, TARGET_WORD)}", access = "rw", type = "i16", alarm = {{ high = 15000 }}'
    keys += f'tags.target = {{ {target}, description = "{dice.randrange(3)}" }}\n'
    for tag in range(BLOCKS * WORDS):
        keys += f'tags.t{tag} = {{ address = "{address(name, tag // WORDS * 100 + tag % WORDS)}", type = "u16" }}\n'
    return plc.device(name, keys)
