#!/usr/bin/env python3
"""32 clients read one key of 500 KB over a link of 100 Mbit/s, without a local cache and with one.

It starts memcached and the proxy itself: examples/hot_key.py [PATH TO MEMROUTER]
"""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from cache import Cache
from stage import memcached, memrouter

CLIENTS = 32
READS = 20
VALUE = b"x" * 500_000
BYTES_A_SECOND = 100_000_000 / 8


class Link:
    """Stands between the proxy and the server, and passes the server's replies on at a limited rate."""

    def __init__(self, server: str) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.carried = 0
        threading.Thread(target=self.accept, args=(int(server.rpartition(":")[2]),), daemon=True).start()

    def accept(self, port: int) -> None:
        while True:
            near, far = self.listener.accept()[0], socket.create_connection(("127.0.0.1", port))
            threading.Thread(target=self.pump, args=(near, far, False), daemon=True).start()
            threading.Thread(target=self.pump, args=(far, near, True), daemon=True).start()

    def pump(self, source: socket.socket, target: socket.socket, is_limited: bool) -> None:
        with suppress(OSError):
            while piece := source.recv(65536):
                if is_limited:
                    self.carried += len(piece)
                    time.sleep(len(piece) / BYTES_A_SECOND)
                target.sendall(piece)


def read(cache: Cache) -> None:
    for _ in range(READS):
        assert cache.get("front-page") == VALUE


def main() -> None:
    local = {"type": "LocalCacheRoute", "child": "PoolRoute|main", "ttl_ms": 1000}
    for name, route in [("without a local cache", "PoolRoute|main"), ("with a local cache", local)]:
        with memcached() as server:
            link = Link(server)
            Cache(server).set("front-page", VALUE, seconds=600)
            with memrouter(link.address, route) as proxy, ThreadPoolExecutor(CLIENTS) as pool:
                start = time.monotonic()
                list(pool.map(read, [Cache(proxy) for _ in range(CLIENTS)]))
                rate = CLIENTS * READS / (time.monotonic() - start)
                print(f"{name}: {rate:.0f} reads a second, {link.carried // len(VALUE)} copies over the link")


if __name__ == "__main__":
    main()
