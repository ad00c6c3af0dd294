//! Flags, variables, logs, starting and stopping.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{
    BINARY, Client, Memcached, Process, Proxy, Rig, free_port, http_get, memrouter, output_of, wait_until,
};

const NULL: &str = r#"{"route": "NullRoute"}"#;

/// Starts the proxy with none of the harness's flags, and gives it when it serves on `port`.
fn bare(command: &mut Command, port: u16) -> (Process, Client) {
    let mut process = Process::spawn(command);
    wait_until("the proxy listens", || {
        assert!(!process.has_ended());
        Client::try_connect(&format!("127.0.0.1:{port}")).is_ok()
    });
    (process, Client::connect(&format!("127.0.0.1:{port}")))
}

#[test]
fn it_runs_with_no_file_from_variables_and_keeps_a_journal_for_each_listener() {
    let (mut owner, gutter, home, port) =
        (Memcached::start(), Memcached::start(), tempfile::tempdir().unwrap(), free_port());
    let mut command = Command::new(BINARY);
    command
        .env_clear()
        .env("HOME", home.path())
        .env("MEMROUTER_PORT", port.to_string())
        .env("MEMROUTER_GUTTER", &gutter.address);
    command
        .args(["--servers", &owner.address, "--admin-addr=off"])
        .stderr(File::create(home.path().join("log")).unwrap());
    let (_proxy, mut client) = bare(&mut command, port);
    owner.kill();
    client.set("k", "v");
    assert!(gutter.has("k"));
    assert!(home.path().join(format!(".local/state/memrouter/127.0.0.1:{port}/state")).exists());
    let shown = output_of(Command::new(BINARY).env_clear().env("HOME", home.path()).arg("journal")).1;
    assert_eq!(shown, format!("{}: 1 deletes owed\n", owner.address));
    assert!(fs::read_to_string(home.path().join("log")).unwrap().contains("loopback only"));
}

#[test]
fn a_default_journal_that_cannot_be_written_is_a_warning_and_a_given_one_an_error() {
    let (folder, port, admin) = (tempfile::tempdir().unwrap(), free_port(), format!("127.0.0.1:{}", free_port()));
    let mut command = Command::new(BINARY);
    command.env("XDG_STATE_HOME", "/dev/null").args([
        "--config-str",
        NULL,
        "-p",
        &port.to_string(),
        "--admin-addr",
        &admin,
    ]);
    let (_proxy, mut client) = bare(command.stderr(File::create(folder.path().join("log")).unwrap()), port);
    client.ask("version");
    assert!(http_get(&admin, "/metrics").unwrap().1.contains("memrouter_journal_durable 0"));
    assert!(fs::read_to_string(folder.path().join("log")).unwrap().contains("IN MEMORY ONLY"));

    let (status, log) = Proxy::new(NULL, &["--async-dir=/dev/null/journal"]).failure();
    assert!(status == 1 && log.contains("/dev/null/journal"), "{log}");
}

#[test]
fn a_busy_default_admin_address_is_a_warning_and_a_given_one_an_error() {
    // If this fails, something else has the address, which does as well.
    let _default = TcpListener::bind("127.0.0.1:9442");
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let mut command = Command::new(BINARY);
    command
        .args(["--config", NULL, "--asynclog-disable", "-p", &port.to_string(), "-L"])
        .arg(folder.path().join("log"));
    assert_eq!(bare(&mut command, port).1.ask("get k"), "END");
    assert!(fs::read_to_string(folder.path().join("log")).unwrap().contains("no metrics are served"));

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let (status, log) = Proxy::new(NULL, &["--admin-addr", &taken.local_addr().unwrap().to_string()]).failure();
    assert!(status == 1 && log.contains("--admin-addr"), "{log}");
}

#[test]
fn command_lines_written_for_mcrouter_start() {
    let (mut proxy, port) = (Proxy::new(r#"{"routes": {"/us/a/": "ErrorRoute|%tier%"}}"#, &[]), free_port());
    let config = format!("file:/{}", proxy.path("routes.json").display());
    let flags = [
        &format!("-p {port}"),
        "--config",
        &config,
        "-R",
        "us/a",
        "-t",
        "5",
        "--server-timeout=700",
        "--num-prox=%CPU_CORES%",
    ];
    let more = [
        "--config-params=tier:web",
        "--stats-root=/nowhere",
        "--use-asynclog-version2",
        "--enable-flush-cmd=0",
        "--validate-config=run",
    ];
    proxy.flags = flags.iter().chain(&more).map(|flag| flag.to_string()).collect();
    proxy.launch();
    let mut client = Client::connect(&format!("127.0.0.1:{port}"));
    assert_eq!(client.ask("delete k"), "SERVER_ERROR web");
    assert_eq!(client.get("__mcrouter__.options(server_timeout_ms)").unwrap(), "700");
    assert_eq!(client.get("__mcrouter__.options(enable_flush_cmd)").unwrap(), "0");
    assert_eq!(proxy.log().matches("--stats-root --use-asynclog-version2").count(), 1);
}

#[test]
fn a_flag_that_nobody_knows_is_an_error_and_help_leaves_out_the_ignored_ones() {
    let (status, output) = memrouter(&["--server-timeot=5"]);
    assert!(status == 3 && output.contains("--server-timeout"), "{output}");
    let (status, help) = memrouter(&["--help"]);
    assert!(status == 0 && help.contains("Journal:") && !help.contains("fibers"), "{help}");
    assert!(memrouter(&[]).1.contains("--servers"));
}

#[test]
fn validation_exits_with_mcrouters_statuses() {
    assert_eq!(memrouter(&["--validate-config", "--config-str", NULL]).0, 0);
    assert_eq!(memrouter(&["--validate-config", "--config-str", "{}"]).0, 3);
}

#[test]
fn it_serves_on_an_inherited_socket() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let mut command = Command::new(BINARY);
    command
        .args(["--config", NULL, "--asynclog-disable", "--admin-addr=off", "-v0", "--listen-sock-fd=0"])
        .stdin(OwnedFd::from(listener));
    assert_eq!(bare(&mut command, port).1.ask("get k"), "END");
    assert!(Proxy::new(NULL, &["--listen-sock-fd=99"]).failure().1.contains("descriptor 99"));
}

#[test]
fn it_refuses_to_be_its_own_server() {
    let mut proxy = Proxy::new("", &[]);
    proxy.write(
        "routes.json",
        format!(r#"{{"pools": {{"p": {{"servers": ["{}"]}}}}, "route": "PoolRoute|p"}}"#, proxy.address),
    );
    assert!(proxy.failure().1.contains("own address"));
}

#[test]
fn logs_can_be_json() {
    let rig = Rig::start(1, "PoolRoute|a", &["--log-format=json"]);
    rig.cut(0);
    rig.client().ask("set k 0 0 1|v|delete k");
    wait_until("the outage is logged", || {
        rig.proxy.log().contains("server is down") && rig.proxy.log().ends_with('\n')
    });
    let lines: Vec<serde_json::Value> =
        rig.proxy.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["level"] == "WARN" && line["server"] == rig.name(0)));
}

#[test]
fn sigterm_answers_what_is_under_way_and_takes_nothing_new() {
    let mut rig = Rig::start(1, "PoolRoute|a", &["--drain-timeout=60000", "--pid-file=pid"]);
    let (mut waiting, mut halfway, mut idle) = (rig.client(), rig.client(), rig.client());
    for client in [&mut waiting, &mut halfway, &mut idle] {
        client.ask("get k");
    }
    assert_eq!(fs::read_to_string(rig.proxy.path("pid")).unwrap(), format!("{}\n", rig.proxy.process().0.id()));
    rig.servers[0].freeze();
    halfway.send("set j 0 0 2\r\nv");
    waiting.send("set k 0 0 1\r\nv\r\n");
    wait_until("the set is sent", || rig.proxy.outstanding() == 1);
    rig.proxy.process().signal(Signal::TERM);
    wait_until("the listener is closed", || Client::try_connect(&rig.proxy.address).is_err());
    assert!(idle.read_through(b"anything").is_err());
    halfway.send("w\r\n");
    rig.servers[0].thaw();
    assert_eq!((waiting.line(), halfway.line()), ("STORED".into(), "STORED".into()));
    assert_eq!(rig.proxy.process_mut().exit_code(), Some(0));
    assert!(!rig.proxy.path("pid").exists());
}

#[test]
fn the_demo_runs_from_any_folder_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let (status, story) =
        output_of(Command::new(BINARY).arg("demo").current_dir(folder.path()).env("TMPDIR", folder.path()));
    assert!(status == 0 && story.contains("Stale reads: 0."), "{story}");
    assert!(story.contains("through the first, a second later: 0."), "{story}");
    let victim = story.split("Froze ").nth(1).unwrap().split(' ').next().unwrap();
    assert!(Client::try_connect(victim).is_err());
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn a_flag_that_would_keep_clients_out_is_not_ignored() {
    let (status, log) = Proxy::new(r#"{"route": "NullRoute"}"#, &["--acl-checker-enforce"]).failure();
    assert!(status != 0 && log.contains("--acl-checker-enforce is not supported"), "{log}");
}

#[test]
fn check_reads_the_proxys_variables() {
    let proxy = Proxy::new(r#"{"route": "%kind%Route"}"#, &[]);
    let mut check = Command::new(BINARY);
    check.arg("check").arg(proxy.path("routes.json"));
    assert_eq!(output_of(&mut check).0, 1);
    assert_eq!(output_of(check.env("MEMROUTER_CONFIG_PARAMS", "kind:Null")).0, 0);
}

#[test]
fn the_manual_describes_rare_flags_and_names_no_other_page() {
    let (_, page) = memrouter(&["generate", "man"]);
    assert!(page.contains("The time between keepalives") && page.contains("memrouter check") && !page.contains("(1)"));
}

#[test]
fn the_logging_flag_puts_a_route_at_the_root() {
    let rig = Rig::start(1, "PoolRoute|a", &["--enable-logging-route"]);
    rig.client().set("k", "v");
    assert_eq!(rig.client().get("k").unwrap(), "v");
    let handles = rig.client().ask("get __mcrouter__.route_handles(get,k)");
    assert!(handles.contains("|proxy\n logging\n  root\n"), "{handles}");
    let drawn =
        memrouter(&["explain", rig.proxy.path("routes.json").to_str().unwrap(), "k", "--enable-logging-route"]).1;
    assert!(drawn.contains("└─ LoggingRoute"), "{drawn}");
}
