"""Starts memcached and the proxy for the examples that need a stage of their own."""

import json
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path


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


def memcached() -> AbstractContextManager[str]:
    return serving(lambda port: ["memcached", "-u", "nobody", "-l", "127.0.0.1", "-p", port])


def memrouter(server: str, route: object) -> AbstractContextManager[str]:
    """The binary is the program's argument, or else the release build. The server is the pool `main`."""
    binary = sys.argv[1] if len(sys.argv) > 1 else str(Path(__file__).parents[1] / "target/release/memrouter")
    routes = json.dumps({"pools": {"main": {"servers": [server]}}, "route": route})
    flags = ["--config", routes, "--asynclog-disable", "--admin-addr=off", "--server-timeout=10000", "-v0"]
    return serving(lambda port: [binary, "-p", port, *flags])
