"""A link that can be slow, stall, be cut, or go dark without closing."""

import contextlib
import queue
import random
import socket
import threading
import time

from .core import Rig, free_port


class Proxy:
    """`delay` and `jitter` are seconds, each way."""

    def __init__(self, rig: Rig, target_port: int, delay: float = 0, jitter: float = 0) -> None:
        self.rig, self.port, self.delay, self.jitter = rig, free_port(), delay, jitter
        self.random = random.Random(1)
        self.is_dark = False
        self.flowing = threading.Event()
        self.flowing.set()
        self.sockets: list[socket.socket] = []
        self.target_port = target_port
        self.listen()
        rig.callback(self.cut)

    def listen(self) -> None:
        self.listener = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, args=(self.listener, self.target_port), daemon=True).start()

    def join(self, one: socket.socket, other: socket.socket) -> None:
        """A connection that has lost bytes to the dark stays dead, as it would behind a NAT that forgot it."""
        dead = threading.Event()
        for source, sink in ((one, other), (other, one)):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.sockets.append(source)
            on_the_way: queue.Queue[tuple[float, bytes]] = queue.Queue()
            threading.Thread(target=self._receive, args=(source, on_the_way, dead), daemon=True).start()
            threading.Thread(target=self._deliver, args=(sink, on_the_way), daemon=True).start()

    def refuse(self) -> None:
        """Refuses new connections until `listen` is called."""
        self._close([self.listener])

    def cut(self) -> None:
        self.refuse()
        self._close(self.sockets)

    def _accept(self, listener: socket.socket, target_port: int) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = listener.accept()
                try:
                    self.join(client, socket.create_connection(("127.0.0.1", target_port)))
                except ConnectionRefusedError:
                    client.close()

    def _receive(
        self, source: socket.socket, on_the_way: queue.Queue[tuple[float, bytes]], dead: threading.Event
    ) -> None:
        data = b"start"
        while data:
            try:
                data = source.recv(65536)
            except OSError:
                data = b""
            if self.is_dark:
                dead.set()
            if not dead.is_set():
                on_the_way.put((time.monotonic() + self.delay + self.random.uniform(-self.jitter, self.jitter), data))

    def _deliver(self, sink: socket.socket, on_the_way: queue.Queue[tuple[float, bytes]]) -> None:
        with contextlib.suppress(OSError):
            while True:
                due, data = on_the_way.get()
                time.sleep(max(0, due - time.monotonic()))
                self.flowing.wait()
                if not data:
                    return sink.shutdown(socket.SHUT_WR)
                sink.sendall(data)

    @staticmethod
    def _close(sockets: list[socket.socket]) -> None:
        for each in sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
