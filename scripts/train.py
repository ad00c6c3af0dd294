#!/usr/bin/env python3
"""Plays a web site's traffic through a proxy on loopback, so that the compiler learns which code is hot.

Usage: scripts/train.py BINARY. What is left out here is compiled for size, so the mix is broad.
"""

import json
import random
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

SERVERS = 8
KEYS = [b"user:%d:profile" % number for number in range(2000)]
POOL = "PoolRoute|main"
ROUTES = [
    POOL,
    {"type": "GutterRoute", "child": POOL, "gutter": "PoolRoute|gutter"},
    {"type": "PoolRoute", "pool": "main", "hash": "Ketama"},
    {"type": "PoolRoute", "pool": "main", "hash": "Ring"},
    {"type": "LocalCacheRoute", "child": POOL},
]

draw = random.Random(1)
# Commands, and the way in which their replies end.
Talk = tuple[bytes, bytes]


def key() -> bytes:
    if draw.random() < 0.05:
        return b"absent:%d" % draw.randrange(1000)
    return KEYS[int(len(KEYS) * draw.random() ** 3)]


def store(name: bytes, size: int) -> bytes:
    return b"set %s 0 0 %d\r\n%s\r\n" % (name, size, b"v" * size)


def get(keys: int = 1) -> Talk:
    return b"get %s\r\n" % b" ".join(key() for _ in range(keys)), b"END\r\n"


def text() -> Talk:
    chance = draw.random()
    if chance < 0.08:
        return store(draw.choice(KEYS), draw.choice([20, 200, 2000])), b"STORED\r\n"
    if chance < 0.09:
        return b"delete absent:1\r\n", b"NOT_FOUND\r\n"
    return (b"gets %s\r\n" % key(), b"END\r\n") if chance < 0.12 else get()


def pipeline() -> Talk:
    return b"".join(text()[0] for _ in range(15)) + b"touch absent:0 0\r\nincr count 0\r\n", b"\n7\r\n"


def meta() -> Talk:
    reads = [b"mg %s %s\r\n" % (key(), draw.choice([b"v", b"v", b"v f t"])) for _ in range(15)]
    return b"".join(reads) + b"ms %s 5\r\nvalue\r\nmn\r\n" % draw.choice(KEYS), b"MN\r\n"


def large() -> Talk:
    return (store(b"large", 100_000), b"STORED\r\n") if draw.random() < 0.1 else (b"get large\r\n", b"END\r\n")


def binary() -> Talk:
    def packet(magic: int, opcode: int, name: bytes) -> bytes:
        return struct.pack(">BBH4xI12x", magic, opcode, len(name), len(name)) + name

    quiet_get, noop = 0x0D, 0x0A
    return b"".join(packet(0x80, quiet_get, key()) for _ in range(4)) + packet(0x80, noop, b""), packet(0x81, noop, b"")


def play(port: int, talk: Callable[[], Talk], clients: int, turns: int) -> None:
    with ExitStack() as stack:
        connections = [stack.enter_context(socket.create_connection(("127.0.0.1", port), 60)) for _ in range(clients)]
        for _ in range(turns):
            talks = [talk() for _ in connections]
            for connection, (commands, _) in zip(connections, talks):
                connection.sendall(commands)
            for connection, (commands, end) in zip(connections, talks):
                replies = b""
                while not replies.endswith(end):
                    more = connection.recv(1 << 20)
                    if not more or b"ERROR" in more:
                        sys.exit(f"{commands[:80]!r} got {more[:80]!r}")
                    replies += more


@contextmanager
def serving(*command: str) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port: int = unused.getsockname()[1]
    with subprocess.Popen([*command, "-p", str(port)]) as process:
        try:
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                if process.poll() is not None:
                    sys.exit(f"{command[0]} did not start")
                time.sleep(0.01)
            yield port
        finally:
            # The proxy writes its counts as it exits.
            process.terminate()


def train(port: int) -> None:
    fill = b"".join(store(name, 100) for name in KEYS) + store(b"large", 100_000) + b"set count 0 0 1\r\n7\r\nmn\r\n"
    play(port, lambda: (fill, b"MN\r\n"), 1, 1)
    play(port, text, 1, 10_000)
    play(port, text, 32, 300)
    play(port, lambda: get(24), 1, 1000)
    for talk in (lambda: get(24), pipeline, meta, binary, large):
        play(port, talk, 16, 80)
    for _ in range(100):
        play(port, text, 8, 3)


def main(proxy: str) -> None:
    with ExitStack() as stack:
        memcached = ("memcached", "-u", "root", "-l", "127.0.0.1", "-t", "1")
        gutter, *pool = [f"127.0.0.1:{stack.enter_context(serving(*memcached))}" for _ in range(1 + SERVERS)]
        for route in ROUTES:
            routes = json.dumps({"pools": {"main": {"servers": pool}, "gutter": {"servers": [gutter]}}, "route": route})
            flags = ["--config-str", routes, "--async-dir", stack.enter_context(tempfile.TemporaryDirectory())]
            flags += ["--listen-addresses=127.0.0.1", "--admin-addr=off", "--server-timeout=60000"]
            with serving(proxy, *flags) as port:
                train(port)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
