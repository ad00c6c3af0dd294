"""Just enough of a memcached client for the examples, so that they need nothing installed."""

import socket


class Cache:
    def __init__(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        self.socket = socket.create_connection((host, int(port)))
        self.replies = self.socket.makefile("rb")

    def get(self, key: str) -> bytes | None:
        header = self.ask(f"get {key}".encode())
        if header == b"END":
            return None
        value = self.replies.read(int(header.split()[3]) + 2)[:-2]
        self.replies.readline()
        return value

    def set(self, key: str, value: bytes, seconds: int) -> None:
        self.ask(f"set {key} 0 {seconds} {len(value)}\r\n".encode() + value)

    def delete(self, key: str) -> None:
        self.ask(f"delete {key}".encode())

    def ask(self, command: bytes) -> bytes:
        self.socket.sendall(command + b"\r\n")
        line = self.replies.readline().rstrip()
        if not line or b"ERROR" in line.split()[0]:
            raise OSError(f"the cache said {line!r}")
        return line
