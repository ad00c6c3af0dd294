from pymemcache.client.base import PooledClient
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError

from harness import HOST, LARGE, PORT, SPREAD, TIMEOUT, raises, restart_proxy, same

cache = PooledClient((HOST, PORT), connect_timeout=TIMEOUT, timeout=TIMEOUT, no_delay=True, default_noreply=False)

same(cache.set_many(SPREAD), [])
same(cache.get_many([*SPREAD, "absent"]), SPREAD)
same(cache.set("large", LARGE), True)
same(cache.get("large"), LARGE)
raises(MemcacheServerError, lambda: cache.set("large", LARGE * 3))
same(cache.get("large"), None)

same([cache.replace("k", b"x"), cache.add("k", b"b"), cache.add("k", b"x")], [False, True, False])
same([cache.append("k", b"c"), cache.prepend("k", b"a")], [True, True])
value, token = cache.gets("k")
same([value, cache.cas("k", b"new", token), cache.cas("k", b"late", token)], [b"abc", True, False])
raises(MemcacheClientError, lambda: cache.incr("k", 1))
same([cache.delete("k"), cache.delete("k"), cache.get("k")], [True, False, None])

# The library's default is to ask for no reply.
cache.set("n", b"10", noreply=True)
same([cache.incr("n", 5), cache.decr("n", 20), cache.incr("nothing", 1)], [15, 0, None])
cache.set("touched", b"v", expire=100)
same([cache.touch("touched", 1000), cache.touch("nothing", 1000)], [True, False])
assert b"memrouter" in cache.version() and cache.stats()[b"pid"] > 0

restart_proxy(lambda: cache.get("touched"))
same(cache.get("touched"), b"v")
