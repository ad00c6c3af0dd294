<?php

require __DIR__ . '/same.php';

/** One request of a visitor's. Gives the number of those before it. */
function visit(string $id): int
{
    session_id($id);
    same(session_start(), true);
    $before = $_SESSION['visits'] ?? 0;
    // Without the lock, this lets another process read the same count.
    usleep(1000);
    $_SESSION['visits'] = $before + 1;
    same(session_write_close(), true);
    return $before;
}

[, $address, $story] = $argv;
ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', $address);

if ($story === 'return') {
    // Each visitor has been here as often as the third argument says.
    foreach (range(0, 29) as $number) {
        same(visit("visitor$number"), (int) $argv[3]);
    }
    exit;
}

if ($story === 'contend') {
    // The default gives up on a lock within a second.
    ini_set('memcached.sess_lock_wait_min', '5');
    ini_set('memcached.sess_lock_wait_max', '5');
    ini_set('memcached.sess_lock_retries', '10000');
    foreach (range(1, 25) as $round) {
        same(visit('shared') > 0 || $round === 1, true);
    }
    exit;
}

same([ini_get('memcached.sess_binary_protocol'), ini_get('memcached.sess_locking')], ['1', '1']);
foreach ([0, 1] as $round) {
    foreach (range(0, 29) as $number) {
        same(visit("visitor$number"), $round);
    }
}
// A session that has not changed is touched rather than written.
session_start();
same(session_write_close(), true);
session_start();
same([$_SESSION['visits'], session_destroy()], [2, true]);
