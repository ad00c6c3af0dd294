#!/usr/bin/env python3
"""200 unmodified clients miss one key at once, without leases and with them.

It starts memcached and the proxy itself: examples/herd.py [PATH TO MEMROUTER]
"""

import threading
from concurrent.futures import ThreadPoolExecutor

from cache import Cache
from stage import memcached, memrouter

CLIENTS = 200
QUERY_SECONDS = 2.0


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
    leases = {"type": "LeaseRoute", "child": "PoolRoute|main", "transparent": True, "lease_ttl": 60, "wait_ms": 60_000}
    for name, route in [("without leases", "PoolRoute|main"), ("with leases", leases)]:
        with memcached() as server, memrouter(server, route) as proxy:
            print(f"{name}: {CLIENTS} clients, database queries: {stampede(proxy)}")


if __name__ == "__main__":
    main()
