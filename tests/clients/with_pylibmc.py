import sys

import pylibmc

from harness import ADDRESS, LARGE, SPREAD, TIMEOUT, next_second, raises, restart_proxy, same

behaviors = {"tcp_nodelay": True, "retry_timeout": 0, "cas": True, "_poll_timeout": TIMEOUT * 1000}
cache = pylibmc.Client([ADDRESS], binary=sys.argv[2] == "binary", behaviors=behaviors)

same(cache.set_multi(SPREAD), [])
same(cache.get_multi([*SPREAD, "absent"]), SPREAD)
same(cache.set("large", LARGE), True)
same(cache.get("large"), LARGE)
raises(pylibmc.TooBig, lambda: cache.set("large", LARGE * 3))
same(cache.get("large"), None)
# Pickling is recorded in the item's flags.
cache.set("object", {"a": [1, 2]})
same(cache.get("object"), {"a": [1, 2]})

same([cache.add("k", b"b"), cache.add("k", b"x"), cache.replace("k", b"b")], [True, False, True])
same([cache.append("k", b"c"), cache.prepend("k", b"a")], [True, True])
value, token = cache.gets("k")
same([value, cache.cas("k", b"new", token), cache.cas("k", b"late", token)], [b"abc", True, False])
same([cache.delete("k"), cache.delete("k"), cache.get("k")], [True, False, None])

cache.set("n", 10)
same([cache.incr("n", 5), cache.decr("n", 20)], [15, 0])
raises(pylibmc.NotFound, lambda: cache.incr("nothing"))
cache.set("touched", b"v", time=100)
same([cache.touch("touched", 1000), cache.touch("nothing", 1000)], [True, False])
[(_, stats)] = cache.get_stats()
assert int(stats["pid"]) > 0

restart_proxy(lambda: cache.get("touched"))
next_second()
same(cache.get("touched"), b"v")
