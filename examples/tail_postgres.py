#!/usr/bin/env python3
"""An UPDATE in PostgreSQL deletes the row's keys from the cache, with no help from the application.

It starts PostgreSQL 14 or later, memcached, the proxy and the tailer itself, in a temporary folder:
examples/tail_postgres.py [PATH TO MEMROUTER]
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from cache import Cache

SETUP = """
    CREATE TABLE users (id INT PRIMARY KEY, email TEXT);
    INSERT INTO users VALUES (1, 'ada@old.example'), (2, 'bob@example.com');
    CREATE ROLE tail LOGIN REPLICATION PASSWORD 'secret';
    ALTER TABLE users REPLICA IDENTITY FULL;
    CREATE PUBLICATION memrouter FOR TABLE users;
"""
TABLES = {"public.users": ["user:{id}", "email:{email}"]}
UPDATE = "UPDATE users SET email = 'ada@new.example' WHERE id = 1"
KEYS = ["user:1", "user:2", "email:ada@old.example", "email:ada@new.example"]

# PostgreSQL refuses to run as root.
POSTGRES_USER = "nobody" if os.geteuid() == 0 else None


def postgres_program(name: str) -> str:
    """Debian keeps them outside the path."""
    found = max(map(str, Path("/usr/lib/postgresql").glob(f"*/bin/{name}")), default=shutil.which(name))
    return found or sys.exit(f"There is no {name}; install PostgreSQL.")


def free_ports(count: int) -> list[int]:
    with ExitStack() as probes:
        ports = [probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]
    return ports


def is_listening(port: int) -> bool:
    with socket.socket() as attempt:
        return attempt.connect_ex(("127.0.0.1", port)) == 0


def run(folder: Path, cleanup: ExitStack, binary: str) -> None:
    database, server, proxy = free_ports(3)
    log = cleanup.enter_context((folder / "log").open("w"))

    def start(command: list[str], user: str | None = None) -> subprocess.Popen[bytes]:
        process = cleanup.enter_context(subprocess.Popen(command, cwd=folder, user=user, stdout=log, stderr=log))
        cleanup.callback(process.send_signal, signal.SIGINT)
        return process

    def wait_until(what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 90
        while not condition():
            if time.monotonic() > deadline:
                sys.exit(f"Gave up waiting until {what}.\n{(folder / 'log').read_text()}")
            time.sleep(0.02)

    def sql(statements: str) -> str:
        command = [postgres_program("psql"), "-XqAt", "-h", str(folder), "-p", str(database), "-U", "postgres"]
        return subprocess.run([*command, "-c", statements], stdout=subprocess.PIPE, stderr=log, text=True).stdout.strip()

    if POSTGRES_USER:
        shutil.chown(folder, POSTGRES_USER)
    logins = ["-U", "postgres", "--auth-local=trust", "--auth-host=scram-sha-256"]
    start([postgres_program("initdb"), "-D", "data", "--no-sync", "--no-locale", *logins], POSTGRES_USER).wait()
    address = ["-h", "127.0.0.1", "-p", str(database), "-k", str(folder)]
    start([postgres_program("postgres"), "-D", "data", "-c", "wal_level=logical", *address], POSTGRES_USER)
    wait_until("PostgreSQL answers", lambda: sql("SELECT 1") == "1")
    sql(SETUP)

    start(["memcached", "-u", "nobody", "-l", "127.0.0.1", "-p", str(server)])
    wait_until("memcached listens", lambda: is_listening(server))
    routes = json.dumps({"pools": {"main": {"servers": [f"127.0.0.1:{server}"]}}, "route": "PoolRoute|main"})
    flags = ["--config", routes, "--asynclog-disable", "--admin-addr=off", "--server-timeout=10000"]
    start([binary, "-p", str(proxy), *flags])
    wait_until("the proxy listens", lambda: is_listening(proxy))

    config = {
        "source": f"postgres://tail:secret@127.0.0.1:{database}/postgres",
        "targets": [f"127.0.0.1:{proxy}"],
        "checkpoint": "tail.checkpoint",
        "tables": TABLES,
    }
    (folder / "tail.json").write_text(json.dumps(config))
    start([binary, "tail", "--config", "tail.json", "--admin-addr", "127.0.0.1:0"])
    wait_until("the tailer has started", (folder / "tail.checkpoint").exists)

    cache = Cache(f"127.0.0.1:{proxy}")

    def cached() -> list[str]:
        return [key for key in KEYS if cache.get(key) is not None]

    for key in KEYS:
        cache.set(key, b"what the database said", seconds=3600)
    print("cached:", *cached())
    print(UPDATE)
    sql(UPDATE)
    wait_until("the deletes arrive", lambda: len(cached()) <= 1)
    print("cached:", *cached())


def main() -> None:
    binary = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "target/release/memrouter"
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        run(Path(folder), cleanup, str(binary.resolve()))


if __name__ == "__main__":
    main()
