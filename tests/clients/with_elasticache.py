"""A client that discovers. It prints the servers that it is told of, and with `use` it stores keys on them."""

import sys

from elasticache_pyclient import MemcacheClient

from harness import ADDRESS, SPREAD, TIMEOUT, same

cache = MemcacheClient(ADDRESS, ad_timeout=TIMEOUT, socket_timeout=TIMEOUT)
try:
    print(*cache.cluster.servers)
    if sys.argv[2] == "use":
        same(cache.set_multi(SPREAD), [])
        same(cache.get_multi([*SPREAD, "absent"]), SPREAD)
finally:
    cache.stop_timer()
