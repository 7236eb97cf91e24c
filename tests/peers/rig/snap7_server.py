"""The native Snap7 server."""

import ctypes

from snap7.server import Server
from snap7.type import Parameter, SrvArea

from .core import Rig, free_port


class Snap7:
    def __init__(self, rig: Rig, size: int = 1024, pdu: int = 480) -> None:
        self.port, self.db = free_port(), bytearray(size)
        self.server = Server(log=False)
        self.server.set_param(Parameter.PDURequest, pdu)
        self._view = (ctypes.c_uint8 * size).from_buffer(self.db)
        self.server.register_area(SrvArea.DB, 1, self._view)
        self.server.start_to("127.0.0.1", self.port)
        rig.callback(self.server.stop)

    def put(self, offset: int, data: bytes) -> None:
        """Whole, so that no read sees half of it."""
        self.server.lock_area(SrvArea.DB, 1)
        self.db[offset : offset + len(data)] = data
        self.server.unlock_area(SrvArea.DB, 1)

    def device(self, name: str, rest: str = "") -> str:
        return f'[devices.{name}]\nmodel = "s7-1500"\nconnect = "tcp://127.0.0.1:{self.port}"\n{rest}\n'
