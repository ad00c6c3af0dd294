import pylibmc

from harness import ADDRESS, TIMEOUT, raises, same


def client(password: str) -> pylibmc.Client:
    behaviors = {"_poll_timeout": TIMEOUT * 1000}
    return pylibmc.Client([ADDRESS], binary=True, username="app", password=password, behaviors=behaviors)


cache = client("secret")
same([cache.set("k", b"v"), cache.get("k")], [True, b"v"])
raises(pylibmc.Error, lambda: client("wrong").get("k"))
