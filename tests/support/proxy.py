"""A loopback TCP proxy that can hold chosen bytes back, so that a test can force a race."""

import select
import socket
import socketserver
import ssl
import threading
import time
from contextlib import contextmanager, suppress


class Gate:
    """Holds the first chunk that contains `pattern`, and all that follows it on that connection."""

    def __init__(self, pattern, direction):
        self.pattern, self.direction = pattern, direction
        self.reached, self.opened, self.passed = threading.Event(), threading.Event(), threading.Event()

    def wait(self):
        assert self.reached.wait(30), f"{self.pattern!r} never came"

    def open(self):
        self.opened.set()
        assert self.passed.wait(30)


class Proxy:
    def __init__(self, port, *, recording=True, listen=("127.0.0.1", 0)):
        self.target = port
        self.delay = 0
        self.rewrite = lambda chunk: chunk
        self.idle_limit = None
        """Like a firewall, silently forget a connection that has been idle for this many seconds."""
        self.bytes_per_second = None
        self.connections = []
        """The two ends of each connection that it has taken, oldest first."""
        self._last_used, self._forgotten = {}, set()
        self.flowing = {"up": threading.Event(), "down": threading.Event()}
        """While one is cleared, that direction is a black hole: nothing arrives, and nobody is told."""
        self._recording = recording
        self.heal()
        self._listener = socket.create_server(listen)
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self.seen = {"up": bytearray(), "down": bytearray()}
        self.refusing = False
        self._gates, self._sockets, self._ended = [], [], []
        threading.Thread(target=self._accept, daemon=True).start()

    def gate(self, pattern, direction):
        self._gates.append(Gate(pattern, direction))
        return self._gates[-1]

    def is_in_use(self):
        return bool(self._sockets)

    def heal(self):
        self.refusing, self.delay = False, 0
        for direction in self.flowing.values():
            direction.set()

    def forget(self, first=0):
        """Like a firewall that restarts: the open connections from that one on carry nothing more, even their end."""
        self._forgotten.update(self.connections[first:])

    def cut(self):
        for connection in list(self._sockets):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self.cut()
        self.heal()
        for gate in self._gates:
            gate.opened.set()
        for connection in (self._listener, *self._sockets):
            connection.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    if self.refusing:
                        raise ConnectionRefusedError
                    far = socket.create_connection(("127.0.0.1", self.target))
                except OSError:
                    near.close()
                    continue
                self._sockets += [near, far]
                self.connections.append(frozenset((near, far)))
                for source, sink, direction in ((near, far, "up"), (far, near, "down")):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=(source, sink, direction), daemon=True).start()

    def _is_forgotten(self, *ends):
        if frozenset(ends) in self._forgotten:
            return True
        if self.idle_limit is None:
            return False
        if time.monotonic() > self._last_used.setdefault(frozenset(ends), time.monotonic()) + self.idle_limit:
            return True
        self._last_used[frozenset(ends)] = time.monotonic()
        return False

    def _pump(self, source, sink, direction):
        with suppress(OSError):
            while chunk := source.recv(1 << 14 if self.bytes_per_second else 1 << 20):
                if self._is_forgotten(source, sink):
                    continue
                if self._recording:
                    self.seen[direction] += chunk
                self.flowing[direction].wait()
                if self.delay:
                    time.sleep(self.delay)
                if rate := self.bytes_per_second:
                    time.sleep(len(chunk) / rate)
                gates = [g for g in self._gates if g.direction == direction and g.pattern in chunk]
                if gate := next((gate for gate in gates if not gate.reached.is_set()), None):
                    gate.reached.set()
                    gate.opened.wait()
                try:
                    sink.sendall(self.rewrite(chunk))
                finally:
                    if gate:
                        gate.passed.set()
        self.flowing[direction].wait()
        with suppress(OSError):
            if frozenset((source, sink)) not in self._forgotten:
                sink.shutdown(socket.SHUT_WR)
        with suppress(ValueError):
            self._ended.append(source)
            if sink in self._ended:
                for connection in (source, sink):
                    self._ended.remove(connection)
                    self._sockets.remove(connection)
                    connection.close()


@contextmanager
def tls_relay(port, authority):
    """Stands between a client and Postgres, with a TLS connection to each. Yields its port."""
    inward, outward = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl._create_unverified_context()
    inward.load_cert_chain(*authority.issue("relay"))

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as plain:
                plain.sendall(self.request.recv(8))
                self.request.sendall(plain.recv(1))
                with inward.wrap_socket(self.request, server_side=True) as near, outward.wrap_socket(plain) as far:
                    near.setblocking(False)
                    far.setblocking(False)
                    while ready := select.select([near, far], [], [], 10)[0]:
                        with suppress(ssl.SSLWantReadError):
                            if not (data := ready[0].recv(65536)):
                                return
                            (far if ready[0] is near else near).sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_address[1]
        server.shutdown()
