<?php

require __DIR__ . '/same.php';

function ask(string $action): void
{
    echo "$action\n";
    fgets(STDIN);
}

[, $address, $protocol] = $argv;
[$host, $port] = explode(':', $address);
$cache = new Memcached();
same($cache->setOptions([
    Memcached::OPT_BINARY_PROTOCOL => $protocol === 'binary',
    Memcached::OPT_TCP_NODELAY => true,
    Memcached::OPT_RETRY_TIMEOUT => 0,
    Memcached::OPT_POLL_TIMEOUT => 30000,
]), true);
$cache->addServer($host, (int) $port);

$spread = [];
foreach (range(0, 59) as $number) {
    $spread["spread$number"] = "value$number";
}
same($cache->setMulti($spread), true);
same($cache->getMulti([...array_keys($spread), 'absent']), $spread);
foreach (['large' => random_bytes(500000), 'object' => ['a' => [1, 2.5]]] as $key => $value) {
    same([$cache->set($key, $value), $cache->get($key) === $value], [true, true]);
}

same([$cache->replace('k', 'x'), $cache->add('k', 'first'), $cache->add('k', 'x')], [false, true, false]);
['value' => $value, 'cas' => $token] = $cache->get('k', null, Memcached::GET_EXTENDED);
same([$value, $cache->cas($token, 'k', 'new'), $cache->cas($token, 'k', 'late')], ['first', true, false]);
same($cache->getResultCode(), Memcached::RES_DATA_EXISTS);
same([$cache->delete('k'), $cache->delete('k'), $cache->get('k')], [true, false, false]);
same($cache->getResultCode(), Memcached::RES_NOTFOUND);

$cache->set('n', 10);
same([$cache->increment('n', 5), $cache->decrement('n', 20), $cache->increment('nothing')], [15, 0, false]);
if ($protocol === 'binary') {
    same([$cache->increment('fresh', 1, 7), $cache->increment('fresh', 1, 7)], [7, 8]);
}
$cache->set('touched', 'v', 100);
same([$cache->touch('touched', 1000), $cache->touch('nothing', 1000)], [true, false]);

// libmemcached refuses a version that does not start with a number above 0.
same($cache->getVersion(), [$address => '1.6.0']);
same($cache->getStats()[$address]['pid'] > 0, true);
same(is_int($cache->getStats()[$address]['cmd_get']), true);
same($cache->getStats()[$address]['bytes_read'] > 0, true);

ask('stop');
foreach (range(1, 10) as $_) {
    same($cache->get('touched'), false);
}
ask('start');
// libmemcached reconnects only once the clock has left the second in which it failed.
usleep(1010000 - gettimeofday()['usec']);
same($cache->get('touched'), 'v');
