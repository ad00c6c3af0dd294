import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.Objects;
import java.util.Random;
import java.util.concurrent.Future;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.CASResponse;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.FailureMode;
import net.spy.memcached.MemcachedClient;

class Spymemcached {
    static final BufferedReader INPUT = new BufferedReader(new InputStreamReader(System.in));

    static void same(Object got, Object wanted) {
        if (!Objects.equals(got, wanted)) {
            throw new AssertionError("got " + got + ", wanted " + wanted);
        }
    }

    static void ask(String action) throws Exception {
        System.out.println(action);
        INPUT.readLine();
    }

    public static void main(String[] arguments) throws Exception {
        var settings = new ConnectionFactoryBuilder()
            .setProtocol(ConnectionFactoryBuilder.Protocol.valueOf(arguments[1]))
            .setOpTimeout(30_000)
            .setFailureMode(FailureMode.Retry)
            .setMaxReconnectDelay(1);
        var cache = new MemcachedClient(settings.build(), AddrUtil.getAddresses(arguments[0]));
        try {
            check(cache);
        } finally {
            cache.shutdown();
        }
    }

    static void check(MemcachedClient cache) throws Exception {
        // None of these waits for the one before, so they go out as a pipeline.
        var spread = new HashMap<String, Object>();
        var sets = new ArrayList<Future<Boolean>>();
        for (int number = 0; number < 60; number++) {
            spread.put("spread" + number, "value" + number);
            sets.add(cache.set("spread" + number, 0, "value" + number));
        }
        for (var set : sets) {
            same(set.get(), true);
        }
        var keys = new ArrayList<>(spread.keySet());
        keys.add("absent");
        same(cache.getBulk(keys), spread);
        var large = new byte[500_000];
        new Random(1).nextBytes(large);
        same(cache.set("large", 0, large).get(), true);
        same(Arrays.equals((byte[]) cache.get("large"), large), true);

        same(cache.replace("k", 0, "x").get(), false);
        same(cache.add("k", 0, "b").get(), true);
        same(cache.add("k", 0, "x").get(), false);
        same(cache.append("k", "c").get(), true);
        same(cache.prepend("k", "a").get(), true);
        var read = cache.gets("k");
        same(read.getValue(), "abc");
        same(cache.cas("k", read.getCas(), "new"), CASResponse.OK);
        same(cache.cas("k", read.getCas(), "late"), CASResponse.EXISTS);
        same(cache.delete("k").get(), true);
        same(cache.delete("k").get(), false);
        same(cache.get("k"), null);

        same(cache.incr("n", 1, 10), 10L);
        same(cache.incr("n", 5), 15L);
        same(cache.decr("n", 20), 0L);
        same(cache.incr("nothing", 1), -1L);
        same(cache.set("touched", 100, "v").get(), true);
        same(cache.touch("touched", 1000).get(), true);
        same(cache.touch("nothing", 1000).get(), false);
        same(cache.getStats().values().iterator().next().containsKey("pid"), true);

        ask("stop");
        // It does not watch an idle connection, so it takes a request to find that the proxy is gone.
        cache.asyncGet("touched");
        for (int waits = 0; cache.getUnavailableServers().isEmpty(); waits++) {
            same(waits < 6000, true);
            Thread.sleep(5);
        }
        var waiting = cache.asyncGet("touched");
        ask("start");
        same(waiting.get(), "v");
    }
}
