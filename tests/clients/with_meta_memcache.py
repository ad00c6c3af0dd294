from meta_memcache import (
    CacheApi,
    CacheClient,
    Key,
    LeasePolicy,
    RecachePolicy,
    ServerAddress,
    StalePolicy,
    connection_pool_factory_builder,
)

from harness import HOST, LARGE, PORT, SPREAD, TIMEOUT, restart_proxy, same


def connect() -> CacheApi:
    pools = connection_pool_factory_builder(connection_timeout=TIMEOUT, recv_timeout=TIMEOUT, mark_down_period_s=0)
    return CacheClient.cache_client_from_servers([ServerAddress(HOST, PORT)], pools)


cache, other = connect(), connect()

assert all(cache.set(key, value, ttl=0) for key, value in SPREAD.items())
same(cache.multi_get([*SPREAD, "absent"]), {Key(key): SPREAD.get(key) for key in [*SPREAD, "absent"]})
# The second key goes out in base64.
for key, value in [("large", LARGE), ("clé à espaces", {"a": [1, 2]})]:
    same([cache.set(key, value, ttl=0), cache.get(key)], [True, value])

same([cache.refill("k", "first", ttl=0), cache.refill("k", "second", ttl=0)], [True, False])
value, token = cache.get_cas("k")
same(value, "first")
same([cache.set("k", "new", 0, cas_token=token), cache.set("k", "late", 0, cas_token=token)], [True, False])
same([cache.delete("k"), cache.delete("k"), cache.get("k")], [True, False, None])

same(cache.delta_initialize_and_get("n", 1, initial_value=10, initial_ttl=0), 10)
cache.delta("n", 5, no_reply=True)
same([cache.delta_and_get("n", -3), cache.delta_and_get("nothing", 1)], [12, None])
cache.set("touched", "v", ttl=100)
same([cache.touch("touched", 1000), cache.touch("nothing", 1000)], [True, False])

# The first to miss gets the lease. The second waits, and the fill arrives while it does.
lease, fills = LeasePolicy(ttl=300), []
value, token = cache.get_or_lease_cas("leased", lease)
same(value, None)
waited = other.get_or_lease(
    "leased", lease, lease_wait_fn=lambda _: fills.append(cache.set("leased", "filled", 0, cas_token=token))
)
same([waited, fills], ["filled", [True]])

# A delete voids the lease.
_, token = cache.get_or_lease_cas("overtaken", lease)
other.invalidate("overtaken")
same([cache.set("overtaken", "stale", 0, cas_token=token), other.get("overtaken")], [False, None])

# One client is told to refresh a value that is stale or about to expire, and the other keeps reading it.
cache.delete("leased", stale_policy=StalePolicy(mark_stale_on_deletion_ttl=300))
same([cache.get("leased"), other.get("leased")], [None, "filled"])
cache.set("expiring", "old", ttl=300)
same([client.get("expiring", recache_policy=RecachePolicy(ttl=600)) for client in (cache, other)], [None, "old"])

restart_proxy(lambda: cache.get("touched"))
same(cache.get("touched"), "v")
