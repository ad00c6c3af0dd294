#!/usr/bin/env python3
"""200 unmodified clients miss one key at once, without leases and with them.

It starts memcached and the proxy itself: examples/herd.py [PATH TO MEMROUTER]
"""

import json
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from cache import Cache

CLIENTS = 200
QUERY_SECONDS = 2.0


@contextmanager
def serving(command: Callable[[str], list[str]]) -> Iterator[str]:
    """Runs the command for a free port, and gives the address once it listens."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with subprocess.Popen(command(str(port))) as process:
        try:
            while process.poll() is None:
                with socket.socket() as attempt:
                    if attempt.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.01)
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


def stampede(address: str) -> int:
    """Gives the number of database queries."""
    missed = threading.Semaphore(0)
    answered = threading.Event()

    def read(cache: Cache) -> int:
        if cache.get("front-page") is not None:
            return 0
        missed.release()
        answered.wait()
        cache.set("front-page", b"news", seconds=60)
        return 1

    def database() -> None:
        """Is slow: it answers when new queries have stopped coming."""
        missed.acquire()
        while missed.acquire(timeout=QUERY_SECONDS):
            pass
        answered.set()

    threading.Thread(target=database, daemon=True).start()
    with ThreadPoolExecutor(CLIENTS) as pool:
        return sum(pool.map(read, [Cache(address) for _ in range(CLIENTS)]))


def main() -> None:
    binary = sys.argv[1] if len(sys.argv) > 1 else str(Path(__file__).parents[1] / "target/release/memrouter")
    leases = {"type": "LeaseRoute", "child": "PoolRoute|main", "transparent": True, "lease_ttl": 60, "wait_ms": 60_000}
    for name, route in [("without leases", "PoolRoute|main"), ("with leases", leases)]:
        with serving(lambda port: ["memcached", "-u", "nobody", "-l", "127.0.0.1", "-p", port]) as server:
            routes = json.dumps({"pools": {"main": {"servers": [server]}}, "route": route})
            flags = ["--config", routes, "--asynclog-disable", "--admin-addr=off", "--server-timeout=10000", "-v0"]
            with serving(lambda port: [binary, "-p", port, *flags]) as proxy:
                print(f"{name}: {CLIENTS} clients, database queries: {stampede(proxy)}")


if __name__ == "__main__":
    main()
