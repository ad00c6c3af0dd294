"""What the Python programs share. main.rs describes their side of the test."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress

ADDRESS = sys.argv[1]
HOST, PORT = ADDRESS.split(":")[0], int(ADDRESS.split(":")[1])
# Seconds; too long for a busy machine to reach by accident.
TIMEOUT = 30
SPREAD = {f"spread{number}": f"value{number}".encode() for number in range(60)}
LARGE = bytes(range(256)) * 2000


def same(got: object, wanted: object) -> None:
    assert got == wanted, f"got {got!r:.500}, wanted {wanted!r:.500}"


def raises(error: type[Exception], call: Callable[[], object]) -> None:
    try:
        got = call()
    except error:
        return
    raise AssertionError(f"got {got!r}, wanted {error.__name__}")


def restart_proxy(call: Callable[[], object]) -> None:
    """Lets the client fail often enough to give up on the proxy, if it is going to."""
    input("stop\n")
    for _ in range(10):
        with suppress(Exception):
            call()
    input("start\n")


def next_second() -> None:
    """libmemcached reconnects only once the clock has left the second in which it failed."""
    time.sleep(1.01 - time.time() % 1)
