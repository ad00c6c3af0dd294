//! No client gets another request's reply, and no value runs as a command.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use serde_json::json;

use crate::support::{Client, Memcached, Proxy, Release, Rig, flags, keys, one_pool, setting};

#[test]
fn replies_that_a_server_throws_away_fail_their_requests_and_nobody_gets_the_next() {
    for release in Release::BOTH {
        let rig = Rig::on([release.start(flags::FEW_BUFFERS), release.start(&[])], crate::GUTTER, &[]);
        let mut clients = [(); 6].map(|()| rig.client());
        ["alice", "bob", "carol", "lock"].iter().for_each(|name| clients[0].set(name, name));
        let wide = |prefix| format!("get {}", keys(prefix, 100).join(" "));
        let asked: [(String, &[&str]); 6] = [
            ("mg alice v".into(), &["VA 5|alice", "EN"]),
            ("mg bob v".into(), &["VA 3|bob", "EN"]),
            ("add lock 0 0 1\r\nx".into(), &["NOT_STORED", "SERVER_ERROR out of memory writing get response"]),
            (wide("a"), &["END"]),
            (wide("b"), &["END"]),
            ("mg carol v".into(), &["VA 5|carol", "EN"]),
        ];
        rig.proxy.process().freeze();
        clients.iter_mut().zip(&asked).for_each(|(client, (command, _))| client.send(format!("{command}\r\n")));
        rig.proxy.process().thaw();
        for (client, (command, right)) in clients.iter_mut().zip(&asked) {
            let reply = client.ask("version");
            assert!(right.contains(&reply.split("|VERSION").next().unwrap()), "{release:?}: {command:.20} got {reply}");
        }
        assert_eq!(clients[0].ask("mg carol v|add lock 0 0 1|x"), "VA 5|carol|NOT_STORED");
        assert!(rig.proxy.server_errors() > 0, "{release:?} did not run out of buffers");
        assert!(!rig.proxy.log().contains("server is down"));
    }
}

#[test]
fn a_get_that_extstore_has_no_memory_for_disturbs_no_other() {
    for release in Release::BOTH {
        let rig = Rig::on([release.start(&[flags::EXTSTORE, &["-m", "16"]].concat())], "PoolRoute|a", &[]);
        let (large, mut clients) = (keys("large", 100), [(); 3].map(|()| rig.client()));
        for (stored, some) in (10..).step_by(10).zip(large.chunks(10)) {
            clients[0].set_all(some, &"x".repeat(300_000));
            rig.servers[0].wait_for_flash(stored);
        }
        ["alice", "bob"].iter().for_each(|name| clients[0].set(name, name));
        let mut wide = rig.client();
        rig.proxy.process().freeze();
        clients[0].send("mg alice v\r\n");
        clients[1].send("mg bob v\r\n");
        wide.send(format!("get {}\r\n", large.join(" ")));
        rig.proxy.process().thaw();
        for (client, name) in clients.iter_mut().zip(["alice", "bob"]) {
            let replies = client.ask(&format!("mg {name} v"));
            assert!(
                replies.split('|').all(|line| line == name || line == "EN" || line.starts_with("VA ")),
                "{replies}"
            );
        }
        wide.finish();
        assert!(rig.servers[0].stat("get_oom_extstore") > 0, "{release:?} did not run out of memory");
        assert_eq!(clients[2].ask("mg bob v|mg alice v"), "VA 3|bob|VA 5|alice");
    }
}

#[test]
fn the_value_of_a_refused_store_is_skipped() {
    let long = "k".repeat(251);
    let lines =
        ["ms k 9 T -1", "ms k 9 \u{e9}", "ms k 9 ~", "ms k 9 T1 T1", "set k x 0 9", "cas k 0 0 9", "set k\0 0 0 9"];
    let long_lines = [format!("set {long} 0 0 9"), format!("ms {long} 9"), format!("ms k 9{}", " v".repeat(30))];
    for release in Release::BOTH {
        let rig = Rig::on([release.start(&[])], "PoolRoute|a", &["--enable-flush-cmd"]);
        let (mut careless, mut other) = (rig.client(), rig.client());
        other.set("kept", "v");
        for line in lines.into_iter().chain(long_lines.iter().map(String::as_str)) {
            careless.send(format!("{line}\r\nflush_all\r\n"));
            let reply = careless.ask("get absent");
            assert!(reply.contains("ERROR") && reply.split('|').skip(1).eq(["END"]), "{release:?}: {line}: {reply}");
            assert_eq!(other.ask("get kept"), "VALUE kept 0 1|v|END", "{release:?}: {line}");
        }
    }
}

#[test]
fn the_key_noreply_is_deleted_at_once_and_in_a_replay() {
    for release in Release::BOTH {
        let rig = Rig::on([release.start(&[])], "PoolRoute|a", &[crate::SHORT_TIMEOUT]);
        let mut client = rig.client();
        assert_eq!(client.ask("set noreply 0 0 1|v|delete noreply|set noreply 0 0 1|v"), "STORED|DELETED|STORED");
        rig.cut(0);
        assert_eq!(client.ask("delete noreply"), "NOT_FOUND");
        rig.restore(0);
        assert_eq!(rig.values("noreply"), ["-"]);
    }
}

#[test]
fn a_quiet_counter_that_is_made_is_shown_or_hidden_as_its_server_would() {
    let commands = "ma k N0 J5 v q|ma k N0 J5 v q|ma j N0 q O1|ma j N0 q C1 O2|mg k v";
    for release in Release::BOTH {
        let rig = Rig::on([release.start(&[])], "PoolRoute|a", &[]);
        let replies = rig.client().ask(commands);
        assert_eq!(replies, release.start(&[]).client().ask(commands));
        assert_eq!(replies.starts_with("VA 1|5|"), release == Release::Old, "{replies}");
    }
}

#[test]
fn a_base64_key_is_described_on_every_release() {
    for release in Release::BOTH {
        let rig = Rig::on([release.start(&[])], "PoolRoute|a", &[]);
        assert!(rig.client().ask("ms YSBi 1 b|v|me YSBi b").starts_with("HD|ME YSBi exp="), "{release:?}");
    }
}

/// memcached cannot be made to lose a reply in silence, or to give one twice. This does both to a real one's.
struct Unreliable {
    address: String,
    _server: Memcached,
}

#[derive(Default)]
struct Faults {
    replies: AtomicU64,
    /// Those that had at least one.
    connections: AtomicU64,
}

impl Unreliable {
    fn start(server: Memcached, hides_meta: bool, seed: u64, faults: &Arc<Faults>) -> Unreliable {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, behind, faults) = (listener.local_addr().unwrap(), server.address.clone(), faults.clone());
        thread::spawn(move || {
            for (number, near) in (0..).zip(listener.incoming().flatten()) {
                let Ok(far) = TcpStream::connect(&behind) else { return };
                [&near, &far].iter().for_each(|socket| _ = socket.set_nodelay(true));
                let (mut from, mut to, faults) = (near.try_clone().unwrap(), far.try_clone().unwrap(), faults.clone());
                thread::spawn(move || {
                    std::io::copy(&mut from, &mut to).ok();
                    to.shutdown(Shutdown::Write)
                });
                thread::spawn(move || {
                    meddle(far, &near, hides_meta, seed << 32 | number, &faults).ok();
                    near.shutdown(Shutdown::Write)
                });
            }
        });
        Unreliable { address: address.to_string(), _server: server }
    }
}

fn meddle(
    server: TcpStream,
    mut proxy: &TcpStream,
    hides_meta: bool,
    seed: u64,
    faults: &Faults,
) -> std::io::Result<()> {
    let (mut server, mut random) = (BufReader::new(server), fastrand::Rng::with_seed(seed));
    let (mut versions, mut is_spoilt, mut out) = (0, false, Vec::new());
    // From seldom to so often that faults come side by side.
    let one_in = [4, 10, 40][random.usize(..3)];
    loop {
        let mut reply = whole_reply(&mut server)?;
        if hides_meta && reply == b"MN\r\n" {
            reply = b"ERROR\r\n".into();
        }
        // The proxy's opening questions, and its probes, end with the second and the seventh `version`.
        let is_probe = versions < 2 || versions < 7 && !hides_meta && reply.starts_with(b"VERSION");
        versions += usize::from(reply.starts_with(b"VERSION"));
        let times = if is_probe || random.u8(..one_in) != 0 { 1 } else { [0, 2][random.usize(..2)] };
        if times != 1 {
            faults.replies.fetch_add(1, SeqCst);
            faults.connections.fetch_add((!std::mem::replace(&mut is_spoilt, true)).into(), SeqCst);
        }
        out.extend(reply.repeat(times));
        if server.buffer().is_empty() {
            proxy.write_all(&std::mem::take(&mut out))?;
        }
    }
}

fn whole_reply(server: &mut BufReader<TcpStream>) -> std::io::Result<Vec<u8>> {
    let mut reply = Vec::new();
    loop {
        let mut line = String::new();
        if server.read_line(&mut line)? == 0 {
            return Err(std::io::ErrorKind::UnexpectedEof.into());
        }
        reply.extend(line.as_bytes());
        let words: Vec<&str> = line.split_whitespace().collect();
        if let ["VA", len, ..] | ["VALUE", _, _, len, ..] = words[..] {
            server.take(len.parse::<u64>().unwrap() + 2).read_to_end(&mut reply)?;
        }
        if !matches!(words[0], "VALUE" | "STAT") {
            return Ok(reply);
        }
    }
}

/// A command whose reply no failure can change, and that reply.
fn certain_command(random: &mut fastrand::Rng) -> (String, String) {
    let (n, fresh) = (random.u8(..100), random.u64(..));
    let (value, len) = (format!("value{n}"), format!("value{n}").len());
    match random.u8(..15) {
        0 => (format!("get key{n}"), format!("VALUE key{n} 0 {len}|{value}|END")),
        1 => (format!("get absent{n}"), "END".into()),
        2 => (format!("gat 0 key{n}"), format!("VALUE key{n} 0 {len}|{value}|END")),
        3 => (format!("mg key{n} v"), format!("VA {len}|{value}")),
        4 => (format!("mg absent{n} v O{n}"), format!("EN O{n}")),
        5 => (format!("add key{n} 0 0 1|x"), "NOT_STORED".into()),
        6 => (format!("add {fresh} 0 0 1|x"), "STORED".into()),
        7 => (format!("set {fresh} 0 0 1|x"), "STORED".into()),
        8 => (format!("ms key{n} 1 ME|x"), "NS".into()),
        9 => (format!("incr number{n} 0"), (1000 + u32::from(n)).to_string()),
        10 => (format!("incr key{n} 1"), "CLIENT_ERROR cannot increment or decrement non-numeric value".into()),
        11 => (format!("touch key{n} 0"), "TOUCHED".into()),
        12 => (format!("touch absent{n} 0"), "NOT_FOUND".into()),
        13 => (format!("cas key{n} 0 0 1 {}|x", u64::MAX), "EXISTS".into()),
        _ => (format!("delete {fresh}"), "NOT_FOUND".into()),
    }
}

/// Returns how many replies were no failure.
fn check_replies(mut client: Client, seed: u64, goes_on: impl Fn() -> bool) -> u64 {
    let (mut random, mut right) = (fastrand::Rng::with_seed(seed), 0);
    while goes_on() {
        let commands: Vec<_> = (0..random.usize(1..60)).map(|_| certain_command(&mut random)).collect();
        client.send(
            commands.iter().map(|(command, _)| format!("{command}|mn|").replace('|', "\r\n")).collect::<String>(),
        );
        for (command, expected) in commands {
            let reply = String::from_utf8(client.read_through(b"MN\r\n").unwrap()).unwrap().replace("\r\n", "|");
            let is_right = reply == format!("{expected}|MN|");
            assert!(
                is_right || reply.starts_with("SERVER_ERROR") && reply.matches('|').count() == 2,
                "{command} got {reply}"
            );
            right += u64::from(is_right);
        }
    }
    right
}

/// `SPOILT` is the number of connections, each of which has one fault or more.
#[test]
fn a_server_that_drops_and_doubles_replies_never_gets_a_wrong_one_to_a_client() {
    let (faults, wanted, seed) = (Arc::<Faults>::default(), setting("SPOILT", 1000), setting("SEED", 1));
    let start = |number: u64| {
        let server = Release::BOTH[number as usize % 2].start(&[]);
        let mut client = server.client();
        for n in 0..100 {
            client.set(&format!("key{n}"), &format!("value{n}"));
            client.set(&format!("number{n}"), &(1000 + n).to_string());
        }
        Unreliable::start(server, number % 4 == 3, seed << 8 | number, &faults)
    };
    let servers: Vec<Unreliable> = (0..4).map(start).collect();
    // A last reply that is dropped costs a timeout, so several proxies share the waiting.
    let flags =
        ["--disable-miss-on-get-errors", "--server-timeout=50", "--probe-timeout-initial=1", "--asynclog-disable"];
    let proxy = |server: &Unreliable| Proxy::start(&one_pool(json!({"servers": [server.address]})), &flags);
    let proxies: Vec<Proxy> = servers.iter().cycle().take(8).map(proxy).collect();
    let right: u64 = thread::scope(|scope| {
        let (faults, proxies) = (&faults, &proxies);
        let check = |number: usize| {
            let client = proxies[number / 2].client();
            scope.spawn(move || {
                check_replies(client, seed << 8 | number as u64, || faults.connections.load(SeqCst) < wanted)
            })
        };
        let clients: Vec<_> = (0..proxies.len() * 2).map(check).collect();
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });
    println!(
        "seed {seed}: {} replies dropped or doubled on {wanted} connections; {right} right replies",
        faults.replies.load(SeqCst)
    );
    assert!(right > wanted, "too few requests were answered for the run to show anything");
}
