"""Plays systemd's part, without its sandbox, for the package installed under the given root."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(sys.argv[1])
UNIT = (ROOT / "lib/systemd/system/memrouter.service").read_text().splitlines()
KEYS = [f"key{i}" for i in range(50)]


def settings(name):
    """Each value of a setting, with the package's paths moved under the root."""
    values = [line.partition("=")[2] for line in UNIT if line.startswith(name + "=")]
    for path in "/usr/bin/memrouter", "/etc/memrouter", "/var/lib/memrouter":
        values = [value.replace(path, f"{ROOT}{path}") for value in values]
    return values


def wait_for(what, condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)


def start(stack, command, **options):
    process = stack.enter_context(subprocess.Popen(command, cwd=ROOT, **options))
    stack.callback(process.kill)
    return process


class Client:
    def __init__(self, path):
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(30)
        wait_for(path, lambda: connection.connect_ex(str(path)) == 0)
        self.stream = connection.makefile("rwb")

    def ask(self, command):
        self.stream.write(command.encode() + b"\r\n")
        self.stream.flush()
        return self.stream.readline().decode().strip()

    def has(self, key):
        return self.ask(f"mg {key}") == "HD"


def main(stack):
    paths = [ROOT / "a.sock", ROOT / "b.sock"]
    for path in paths:
        start(stack, ["memcached", "-s", path, *(["-u", "root"] if os.geteuid() == 0 else [])])
    a, b = map(Client, paths)

    systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(str(ROOT / "notify.sock"))
    systemd.settimeout(30)
    environment = dict(value.split("=", 1) for value in settings("Environment"))
    # What an operator would put in /etc/default/memrouter.
    environment |= {"MEMROUTER_UNIX_DOMAIN_SOCK": str(ROOT / "proxy.sock"), "MEMROUTER_ADMIN_ADDR": "off"}
    environment |= {"MEMROUTER_DISABLE_RELOAD_CONFIGS": "1", "MEMROUTER_VERBOSITY": "0"}
    routes = Path(environment["MEMROUTER_CONFIG_FILE"])
    shipped = routes.read_text().replace('"resize": true', '"resize": {"skew": 1, "warm": 5}')

    def route_to(servers):
        routes.write_text(shipped.replace('"127.0.0.1:11221"', ", ".join(f'"unix:{path}"' for path in servers)))

    def reload():
        commands = [command.replace("$MAINPID", str(proxy.pid)).split() for command in settings("ExecReload")]
        return all(subprocess.run(each, env=environment, capture_output=True).returncode == 0 for each in commands)

    route_to(paths)
    proxy = start(stack, settings("ExecStart")[0].split(), env=environment | {"NOTIFY_SOCKET": systemd.getsockname()})
    assert b"READY=1" in systemd.recv(4096)
    client = Client(ROOT / "proxy.sock")
    assert all(client.ask(f"set {key} 0 0 1\r\nx") == "STORED" and client.has(key) for key in KEYS)
    assert all(a.has(key) != b.has(key) for key in KEYS), "each key should be on one server"
    assert any(map(a.has, KEYS)) and any(map(b.has, KEYS)), "both servers should have keys"
    assert any((ROOT / "var/lib/memrouter").iterdir()), "the journal should be in the state folder"

    routes.write_text("{")
    assert not reload(), "reloading a broken route file should fail"
    route_to(paths[:1])
    assert reload()
    moving = next(filter(b.has, KEYS))
    wait_for("a key to move to the server that stays", lambda: client.has(moving) and a.has(moving))

    # As a package upgrade does it.
    proxy.send_signal(signal.SIGUSR2)
    assert b"READY=1" in systemd.recv(4096)
    assert client.has(next(filter(a.has, KEYS))), "the connection should outlast an upgrade"

    proxy.terminate()
    assert b"STOPPING=1" in systemd.recv(4096)
    assert proxy.wait(30) == 0


if __name__ == "__main__":
    with contextlib.ExitStack() as processes:
        main(processes)
