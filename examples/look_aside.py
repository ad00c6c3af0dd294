#!/usr/bin/env python3
"""The look-aside pattern: fill on a miss, and delete after a write.

Start a proxy with `scripts/demo --keep`, then run with the address that it prints:
examples/look_aside.py [HOST:PORT]
"""

import sqlite3
import sys

from cache import Cache


class Users:
    def __init__(self, cache: Cache) -> None:
        self.cache = cache
        self.database = sqlite3.connect(":memory:")
        self.database.execute("CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT)")

    def name(self, user: int) -> tuple[str, str]:
        """Gives the name, and where it came from."""
        if (cached := self.cache.get(f"name:{user}")) is not None:
            return cached.decode(), "the cache"
        (name,) = self.database.execute("SELECT name FROM users WHERE id = ?", [user]).fetchone()
        self.cache.set(f"name:{user}", name.encode(), seconds=3600)
        return name, "the database"

    def rename(self, user: int, name: str) -> None:
        with self.database:
            self.database.execute("REPLACE INTO users VALUES (?, ?)", [user, name])
        # Delete, do not set: two deletes can arrive in either order. If the key's server is down,
        # the proxy has the delete on disk by the time that this returns.
        self.cache.delete(f"name:{user}")


def main() -> None:
    users = Users(Cache(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:11211"))
    for name in ["first", "second"]:
        users.rename(42, name)
        for _ in range(2):
            print("%s, from %s" % users.name(42))


if __name__ == "__main__":
    main()
