//! Real client libraries, unmodified, with the settings that `docs/reference/clients.md` gives them.
//!
//! Each program beside this file takes the proxy's address and checks what its client sees. It
//! prints `stop` or `start` to have that done to the proxy, and reads a line when it has been. It
//! leaves the keys `spread0` to `spread59`, and `touched` with its lifetime raised to 1000 seconds.

#[path = "../support/mod.rs"]
mod support;

use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::process::{Command, Stdio};

use support::{Endpoint, Memcached, Process, Proxy, Rig, keys, one_pool, output_of};

const PYTHON: [&str; 2] = ["/usr/bin/python3", "-B"];
/// Made by `scripts/test --all`.
const PYTHON_WITH_PYPI: [&str; 2] = [concat!(env!("CARGO_MANIFEST_DIR"), "/target/clients-venv/bin/python"), "-B"];
const JAVA: [&str; 3] = ["java", "--class-path", "/usr/share/java/spymemcached.jar"];

/// A plain pool, and one whose route does the most to a request. Both hash over their first three servers.
const ROUTE_FILES: [&str; 2] = ["pool.json", "leases.json"];

fn command(runner: &[&str], program: &str, rig: &Rig, arguments: &[&str]) -> Command {
    let mut command = Command::new(runner[0]);
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients"));
    command.args(&runner[1..]).args([program, &rig.proxy.address]).args(arguments);
    command
}

/// Runs a program to its end, and stops and starts the proxy as it asks.
fn attend(mut command: Command, rig: &mut Rig) -> Result<(), String> {
    let mut errors = tempfile::tempfile().unwrap();
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors.try_clone().unwrap());
    let (mut program, mut printed) = (Process::spawn(&mut command), String::new());
    for line in BufReader::new(program.0.stdout.take().unwrap()).lines().map(Result::unwrap) {
        match line.as_str() {
            "stop" => rig.proxy.stop(),
            "start" => rig.proxy.launch(),
            _ => {
                printed += &(line + "\n");
                continue;
            }
        }
        writeln!(program.0.stdin.as_ref().unwrap()).unwrap();
    }
    if program.exit_code() == Some(0) {
        return Ok(());
    }
    errors.rewind().unwrap();
    errors.read_to_string(&mut printed).unwrap();
    Err(format!("{command:?} failed; `scripts/test --all` installs the clients\n{printed}"))
}

fn assert_spread(rig: &Rig, count: usize, keys: &[String]) {
    let held: Vec<usize> = (0..3).map(|server| rig.held_by(server, keys).len()).collect();
    assert!(held.iter().sum::<usize>() == count && !held.contains(&count), "the servers hold {held:?}");
}

fn works(runner: &[&str], program: &str, arguments: &[&str]) {
    for file in ROUTE_FILES {
        let mut rig = Rig::from_file(file, &["--stats-format", "memcached"]);
        let command = command(runner, program, &rig, arguments);
        attend(command, &mut rig).unwrap_or_else(|error| panic!("over {file}: {error}"));
        assert_spread(&rig, 60, &keys("spread", 60));
        assert!((101..=1000).contains(&rig.client().ttl("touched")));
    }
}

#[test]
#[ignore = "needs pymemcache"]
fn pymemcache_works() {
    works(&PYTHON, "with_pymemcache.py", &[]);
}

#[test]
#[ignore = "needs pylibmc"]
fn pylibmc_works_in_text() {
    works(&PYTHON, "with_pylibmc.py", &["text"]);
}

#[test]
#[ignore = "needs pylibmc"]
fn pylibmc_works_in_binary() {
    works(&PYTHON, "with_pylibmc.py", &["binary"]);
}

#[test]
#[ignore = "needs Django and pymemcache"]
fn django_works_over_pymemcache() {
    works(&PYTHON, "with_django.py", &["PyMemcacheCache"]);
}

#[test]
#[ignore = "needs Django and pylibmc"]
fn django_works_over_pylibmc() {
    works(&PYTHON, "with_django.py", &["PyLibMCCache"]);
}

#[test]
#[ignore = "needs meta-memcache"]
fn meta_memcache_works_with_its_leases() {
    works(&PYTHON_WITH_PYPI, "with_meta_memcache.py", &[]);
}

#[test]
#[ignore = "needs PHP's memcached extension"]
fn php_works_in_text_and_reads_stats() {
    works(&["php"], "memcached.php", &["text"]);
}

#[test]
#[ignore = "needs PHP's memcached extension"]
fn php_works_in_binary_and_reads_stats() {
    works(&["php"], "memcached.php", &["binary"]);
}

#[test]
#[ignore = "needs PHP's memcached extension"]
fn php_sessions_work_on_their_defaults() {
    for file in ROUTE_FILES {
        let rig = Rig::from_file(file, &[]);
        assert_eq!(output_of(&mut command(&["php"], "sessions.php", &rig, &["visitors"])), (0, "".into()), "{file}");
        assert_spread(&rig, 29, &keys("memc.sess.key.visitor", 30));
    }
}

#[test]
#[ignore = "needs PHP's memcached extension"]
fn a_php_sessions_lock_loses_no_update_among_four_processes() {
    for file in ROUTE_FILES {
        let rig = Rig::from_file(file, &[]);
        let visit = || output_of(&mut command(&["php"], "sessions.php", &rig, &["contend"]));
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(visit(), (0, "".into()), "{file}"));
            }
        });
        let session = rig.client().ask("get memc.sess.key.shared");
        assert!(session.contains("visits|i:100;"), "{file}: {session}");
    }
}

#[test]
#[ignore = "needs PHP's memcached extension"]
fn no_php_session_is_lost_while_each_replica_is_restarted_in_turn() {
    let (mut rig, mut visits) = (Rig::from_file("replicated.json", &[]), 0..);
    let mut all_return = |rig: &Rig| {
        let before = visits.next().unwrap().to_string();
        assert_eq!(output_of(&mut command(&["php"], "sessions.php", rig, &["return", &before])), (0, "".into()));
    };
    all_return(&rig);
    for replica in [0, 1, 0, 1] {
        rig.servers[replica].kill();
        all_return(&rig);
        rig.servers[replica].start_again();
        rig.proxy.wait_for(rig.name(replica), "up");
        all_return(&rig);
    }
    // Four processes contend for one session's lock, 25 times each.
    let contend =
        |rig: &Rig| [(); 4].map(|()| Process::spawn(&mut command(&["php"], "sessions.php", rig, &["contend"])));
    let finish = |mut contender: Process| assert_eq!(contender.exit_code(), Some(0));
    contend(&rig).into_iter().for_each(finish);
    let session = rig.client().ask("get memc.sess.key.shared");
    assert!(session.contains("visits|i:100;"), "{session}");

    // A lock can be held twice while its decider restarts, so here they check only that the session is never lost.
    let contenders = contend(&rig);
    support::wait_until("they have begun", || rig.client().ask("get memc.sess.key.shared") != session);
    rig.servers[0].start_again();
    contenders.into_iter().for_each(finish);
}

#[test]
#[ignore = "needs Dalli"]
fn dalli_works() {
    works(&["ruby"], "dalli.rb", &[]);
}

#[test]
#[ignore = "needs spymemcached and a JDK"]
fn spymemcached_works_in_text() {
    works(&JAVA, "Spymemcached.java", &["TEXT"]);
}

#[test]
#[ignore = "needs spymemcached and a JDK"]
fn spymemcached_works_in_binary() {
    works(&JAVA, "Spymemcached.java", &["BINARY"]);
}

#[test]
#[ignore = "needs pylibmc and SASL's modules"]
fn pylibmc_logs_in_with_sasl() {
    let mut rig = Rig::from_file("pool.json", &[]);
    rig.proxy.write("logins", "app:secret\n");
    rig.proxy.flags.push("--auth-file=logins".into());
    rig.proxy.launch();
    assert_eq!(output_of(&mut command(&PYTHON, "with_sasl.py", &rig, &[])), (0, "".into()));
}

#[test]
#[ignore = "needs elasticache-pyclient"]
fn a_client_that_discovers_reads_the_scripted_endpoint_and_works_through_the_proxy() {
    let (endpoint, [a, b]) = (Endpoint::start(), [(); 2].map(|()| Memcached::start()));
    endpoint.list(3, &[&a, &b]);
    let told = |address: &str, then: &str| {
        let mut command = Command::new(PYTHON_WITH_PYPI[0]);
        command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients"));
        output_of(command.args(["-B", "-Wignore", "with_elasticache.py", address, then]))
    };
    assert_eq!(told(&endpoint.address, "stop"), (0, format!("localhost:{} node1.invalid:{}\n", a.port(), b.port())));

    let proxy =
        Proxy::start(&one_pool(serde_json::json!({"servers": [format!("discover:{}", endpoint.address)]})), &[]);
    assert_eq!(told(&proxy.address, "use"), (0, format!("{}\n", proxy.address)));
    let held = [a, b].map(|server| keys("spread", 60).iter().filter(|key| server.has(key)).count());
    assert!(held[0] + held[1] == 60 && !held.contains(&0), "{held:?}");
}
