//! Health, the status page and its data, hot keys, and `memrouter watch`.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::GUTTER;
use crate::support::{BINARY, Client, Process, Proxy, Rig, http_get, keys, memrouter, output_of, wait_until};

const MARKUP: &str = "<img/src=x/onerror=alert(1)>";

fn status(proxy: &Proxy) -> Value {
    serde_json::from_str(&proxy.page("/status.json")).unwrap()
}

/// A rig whose first server is out, with traffic for a key full of markup going to the gutter.
fn outage(flags: &[&str]) -> (Rig, Client) {
    let routes = |servers: &[&str]| {
        let route = json!({"type": "GutterRoute", "child": "PoolRoute|<b>main</b>", "gutter": "PoolRoute|spare"});
        json!({"pools": {"<b>main</b>": {"servers": [servers[0]]}, "spare": {"servers": [servers[1]]}}, "route": route})
            .to_string()
    };
    let rig = Rig::with(2, flags, routes);
    rig.cut(0);
    let mut client = rig.client();
    client.set("bulky", &"x".repeat(50_000));
    for _ in 0..10 {
        client.ask(&format!("set {MARKUP} 0 0 1|v|get {}", [vec![MARKUP; 900], vec!["bulky"; 100]].concat().join(" ")));
    }
    (rig, client)
}

#[test]
fn it_is_healthy_with_every_server_down_and_not_ready_once_it_drains() {
    let rig = Rig::start(2, "PoolRoute|all", &["--drain-timeout=60000"]);
    rig.cut(0);
    assert_eq!((rig.proxy.page("/healthz"), rig.proxy.page("/readyz")), ("ok\n".into(), "ready\n".into()));
    let mut busy = rig.client();
    busy.ask("version");
    busy.send("set unfinished 0 0 1\r\n");
    rig.proxy.process().signal(Signal::TERM);
    wait_until("it is not ready", || http_get(&rig.proxy.admin, "/readyz").unwrap().0 == 503);
}

#[test]
fn the_pages_data_names_the_sick_server_the_hot_keys_and_the_last_reload() {
    let (rig, _client) = outage(&[]);
    rig.proxy.write("routes.json", "{");
    wait_until("the bad file is reported", || status(&rig.proxy)["reload"]["error"].is_string());
    let status = status(&rig.proxy);
    let (main, spare) = (&status["pools"][0], &status["pools"][1]);
    assert_eq!(
        json!([main["servers"][0]["state"], main["servers"][0]["deletes_owed"], main["gutter"], spare["gutter"]]),
        json!(["down", 2, false, true])
    );
    assert_eq!(
        json!([status["hot_keys"]["by_requests"][0]["key"], status["hot_keys"]["by_bytes"][0]["key"]]),
        json!([MARKUP, "bulky"])
    );
    assert!(status["routes"][0].as_str().unwrap().starts_with("GutterRoute"));
    assert!(rig.proxy.page("/explain?key=a%20b").contains(", out\n") && !rig.proxy.page("/metrics").contains("bulky"));
}

#[test]
fn keys_are_hidden_by_a_flag_and_from_a_caller_that_is_not_local() {
    let (hidden, _client) = outage(&["--show-keys=nobody"]);
    assert_eq!(status(&hidden.proxy)["hot_keys"]["by_requests"][0].get("key"), Some(&Value::Null));
    assert!(memrouter(&["watch", "--admin-addr", &hidden.proxy.admin, "bulky"]).1.contains("--show-keys"));

    for (who, host, shown) in
        [("loopback", "elsewhere.example", false), ("loopback", "a`b", false), ("anyone", "elsewhere.example", true)]
    {
        let (rig, _client) = outage(&["--show-keys", who]);
        let mut browser = Client::connect(&rig.proxy.admin);
        browser.send(format!("GET /status.json HTTP/1.0\r\nHost: {host}\r\n\r\n"));
        let page = std::io::read_to_string(browser.0).unwrap();
        assert!(page.contains("per_second") && page.contains("bulky") == shown, "{page}");
    }
}

#[test]
#[ignore = "needs Chromium; scripts/test --all runs it"]
fn in_a_browser_the_page_shows_the_outage_and_markup_stays_text() {
    let (rig, mut client) = outage(&[]);
    let profile = tempfile::tempdir().unwrap();
    let mut browser = Command::new("chromium");
    // It may look up no name, so nothing leaves this machine.
    browser.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]);
    browser.args([
        "--virtual-time-budget=3000",
        "--dump-dom",
        &format!("--user-data-dir={}", profile.path().display()),
    ]);
    browser.arg(format!("http://{}/?key=user:1", rig.proxy.admin)).stderr(Stdio::null());
    let page = std::thread::scope(|scope| {
        wait_until("the charts have something to show", || {
            client.get("k");
            status(&rig.proxy)["history"].as_array().unwrap().len() >= 2
        });
        let dump = scope.spawn(|| output_of(&mut browser).1);
        while !dump.is_finished() {
            client.get("k");
        }
        dump.join().unwrap()
    });
    let sick = format!("{} (pool &lt;b&gt;main&lt;/b&gt;) is down; 2 deletes are owed", rig.name(0));
    for expected in
        [&sick, "The gutter is coping", "&lt;img/src=x", "<path class=\"first\" d=\"M", "on failure: 127.0.0.1:"]
    {
        assert!(page.contains(expected), "{expected} is not in {page}");
    }
    assert!(!page.contains("><img") && !page.contains("<b>"));
}

#[test]
fn watch_shows_matching_commands_without_their_values() {
    let rig = Rig::start(2, GUTTER, &[]);
    let mut command = Command::new(BINARY);
    command
        .args(["watch", "--admin-addr", &rig.proxy.admin, "--command=get,set", "-n2", "user"])
        .stdout(Stdio::piped());
    let (mut watcher, mut client) = (Process::spawn(&mut command), rig.client());
    wait_until("it has seen two commands", || {
        client.ask("set other 0 0 1|v|set user:\u{1b}1 0 0 6|secret|get user:\u{1b}1|delete user:\u{1b}1");
        watcher.has_ended()
    });
    let lines: Vec<String> = BufReader::new(watcher.0.stdout.take().unwrap()).lines().map(Result::unwrap).collect();
    let mut seen: Vec<String> = lines
        .iter()
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
        .map(|words| [1, 2, 3, 6, 8].map(|at| words[at]).join(" "))
        .collect();
    seen.sort();
    assert_eq!(seen, ["get found", "set stored"].map(|what| format!("{} {what} 6 user:%1B1", rig.name(0))));
}

#[test]
fn a_burst_that_a_watcher_cannot_keep_up_with_is_served_and_every_line_shown_or_counted() {
    let rig = Rig::start(1, "PoolRoute|a", &[]);
    let mut watcher = Client::connect(&rig.proxy.admin);
    watcher.send("GET /watch HTTP/1.0\r\n\r\n");
    watcher.read_through(b"\r\n\r\n").unwrap();
    rig.servers[0].freeze();
    let mut clients: Vec<Client> = (0..20).map(|_| rig.client()).collect();
    clients.iter_mut().for_each(|client| client.send(format!("get {}\r\n", keys("k", 100).join(" "))));
    wait_until("all are sent", || rig.proxy.outstanding() == 2000);
    rig.servers[0].thaw();
    assert!(clients.iter_mut().all(|client| client.line() == "END"));
    let mut accounted = 0;
    while accounted < 2000 {
        accounted += serde_json::from_str::<Value>(&watcher.line()).unwrap()["dropped"].as_u64().unwrap_or(1);
    }
    assert_eq!(accounted, 2000);
}
