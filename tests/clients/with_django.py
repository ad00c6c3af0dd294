import sys

from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

from harness import ADDRESS, SPREAD, TIMEOUT, next_second, raises, restart_proxy, same

OPTIONS = {
    "PyMemcacheCache": {"no_delay": True, "timeout": TIMEOUT, "retry_timeout": 0, "dead_timeout": 0},
    "PyLibMCCache": {"behaviors": {"tcp_nodelay": True, "retry_timeout": 0, "_poll_timeout": TIMEOUT * 1000}},
}
backend = {
    "BACKEND": f"django.core.cache.backends.memcached.{sys.argv[2]}",
    "LOCATION": ADDRESS,
    "OPTIONS": OPTIONS[sys.argv[2]],
    # So that main.rs finds the keys under the same names as every other client's.
    "KEY_FUNCTION": lambda key, prefix, version: key,
}
settings.configure(SECRET_KEY="test", CACHES={"default": backend})

same(cache.set_many(SPREAD), [])
same(cache.get_many([*SPREAD, "absent"]), SPREAD)
same([cache.get_or_set("object", {"a": 1}), cache.get_or_set("object", {"a": 2})], [{"a": 1}, {"a": 1}])
same([cache.add("k", "first"), cache.add("k", "second"), cache.get("k")], [True, False, "first"])
same([cache.delete("k"), cache.delete("k"), cache.get("k")], [True, False, None])

# These two go out as a negative lifetime and as a date.
cache.set("expired", "v", timeout=0)
cache.set("lasting", "v", timeout=90 * 86400)
same([cache.get("expired"), cache.get("lasting")], [None, "v"])
cache.delete_many(["lasting", "object"])
same(cache.get_many(["lasting", "object"]), {})

cache.set("n", 10)
same([cache.incr("n", 5), cache.decr("n", 3)], [15, 12])
raises(ValueError, lambda: cache.incr("nothing"))
cache.set("touched", "v", timeout=100)
same([cache.touch("touched", 1000), cache.touch("nothing", 1000)], [True, False])

session = SessionStore()
session["user"] = "ada"
session.save()
session.cycle_key()
same(SessionStore(session.session_key)["user"], "ada")

restart_proxy(lambda: cache.get("touched"))
if sys.argv[2] == "PyLibMCCache":
    next_second()
same(cache.get("touched"), "v")
