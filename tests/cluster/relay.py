"""Stands at a node's advertised address, and counts or holds up what is sent to the node."""

import contextlib
import math
import socket
import threading
import time

from local import new_address


def _split(address):
    host, port = address.rsplit(":", 1)
    return host, int(port)


class Relay:
    def __init__(self, target):
        self.address = new_address()
        self.received_bytes = 0
        self.limit_bytes = math.inf  # it waits while `received_bytes` is past this
        self._target = _split(target)
        self._listener = socket.create_server(_split(self.address))
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.limit_bytes = math.inf
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                caller, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[caller], daemon=True).start()

    def _serve(self, caller):
        with contextlib.suppress(OSError), caller, socket.create_connection(self._target) as node:
            for end in (caller, node):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pump, args=[node, caller, False], daemon=True).start()
            self._pump(caller, node, True)

    def _pump(self, source, sink, counted):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 18):
                while counted and self.received_bytes > self.limit_bytes:
                    time.sleep(0.01)
                if counted:
                    self.received_bytes += len(data)
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
