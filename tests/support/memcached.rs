//! A real memcached.

use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Client, Process, free_port, wait_until};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Release {
    /// The system's own, which is 1.6.18 on Debian 12.
    Old,
    /// The one that `scripts/memcached` builds.
    Current,
}

impl Release {
    pub const BOTH: [Release; 2] = [Release::Old, Release::Current];

    /// For tests that name none. `MEMCACHED=current` chooses the other.
    pub fn usual() -> Release {
        match std::env::var("MEMCACHED").as_deref() {
            Ok("current") => Release::Current,
            Ok("old") | Err(_) => Release::Old,
            Ok(other) => panic!("MEMCACHED is `old` or `current`, not `{other}`"),
        }
    }

    fn program(self) -> &'static str {
        match self {
            Release::Old => "memcached",
            Release::Current => concat!(env!("CARGO_MANIFEST_DIR"), "/target/memcached/memcached"),
        }
    }

    /// The release's own protocol document.
    pub fn protocol(self) -> String {
        let name = if self == Release::Old { "old" } else { "current" };
        let path = format!("{}/target/memcached/protocol-{name}.txt", env!("CARGO_MANIFEST_DIR"));
        std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path}: {error}; scripts/memcached fetches it"))
    }

    pub fn start(self, flags: &[&str]) -> Memcached {
        self.start_under(&[], &format!("127.0.0.1:{}", free_port()), flags)
    }

    fn start_under(self, runner: &[&str], address: &str, flags: &[&str]) -> Memcached {
        let place = match (address.strip_prefix("unix:"), address.rsplit_once(':').unwrap()) {
            (Some(path), _) => vec!["-s", path],
            (None, (host, port)) => vec!["-l", host.trim_matches(['[', ']']), "-p", port],
        };
        // `-u` is needed by root and ignored for anyone else. Two threads let connections race.
        let words = [runner, &[self.program(), "-u", "root", "-t", "2"], &place, flags].concat();
        let folder = words.iter().any(|word| word.contains("FOLDER")).then(|| TempDir::new().unwrap());
        let path = folder.as_ref().map_or("", |folder| folder.path().to_str().unwrap());
        let one_kib = if self == Release::Old { "1024" } else { "1" };
        let command: Vec<String> =
            words.into_iter().map(|word| word.replace("FOLDER", path).replace("ONE_KIB", one_kib)).collect();
        Memcached { process: launch(address, &command), address: address.into(), command, _folder: folder }
    }
}

/// Flags that users give, each of which changes what memcached answers or when it hangs up.
pub mod flags {
    pub const NO_EVICTIONS: &[&str] = &["-M", "-m", "2"];
    pub const NO_CAS: &[&str] = &["-C"];
    pub const SMALL_ITEMS: &[&str] = &["-I", "2k", "-o", "slab_chunk_max=ONE_KIB"];
    pub const FEW_CONNECTIONS: &[&str] = &["-c", "30"];
    pub const FEW_BUFFERS: &[&str] = &["-t", "4", "-o", "read_buf_mem_limit=1"];
    pub const IDLE_TIMEOUT: &[&str] = &["-o", "idle_timeout=1"];
    /// Moves every item of over 1 KiB to flash within a second or two.
    pub const EXTSTORE: &[&str] = &[
        "-o",
        "ext_page_size=8,ext_path=FOLDER/flash:64m,ext_wbuf_size=2,ext_item_size=1024,ext_item_age=0,ext_recache_rate=0,ext_max_sleep=10000",
    ];
}

pub struct Memcached {
    pub process: Process,
    pub address: String,
    command: Vec<String>,
    /// What `FOLDER` in its flags stands for.
    _folder: Option<TempDir>,
}

impl Memcached {
    pub fn start() -> Memcached {
        Memcached::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Memcached {
        Release::usual().start(flags)
    }

    /// `host:port` or `unix:path`.
    pub fn start_at(address: &str, flags: &[&str]) -> Memcached {
        Memcached::start_under(&[], address, flags)
    }

    /// `runner` is a command that runs another, such as `taskset`.
    pub fn start_under(runner: &[&str], address: &str, flags: &[&str]) -> Memcached {
        Release::usual().start_under(runner, address, flags)
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.address)
    }

    pub fn port(&self) -> u16 {
        self.address.rsplit(':').next().unwrap().parse().unwrap()
    }

    pub fn freeze(&self) {
        self.process.freeze();
    }

    pub fn thaw(&self) {
        self.process.thaw();
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    pub fn start_again(&mut self) {
        self.process.kill();
        self.process = launch(&self.address, &self.command);
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.client().get(key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// Stores values of about this size until a server that never evicts has room for no more of them.
    pub fn fill(&self, size: usize) {
        let mut client = self.client();
        for size in [size - 300, size, size + 300] {
            let store = |number| client.ask(&format!("set filler-{size}-{number} 0 0 {size}|{}", "f".repeat(size)));
            assert!((0..100_000).map(store).any(|reply| reply.contains("out of memory")));
        }
    }

    /// Opens connections until one is refused.
    pub fn crowd(&self) -> Vec<Client> {
        let admitted = || Some(self.client()).and_then(|mut client| client.try_ask("mn").is_ok().then_some(client));
        std::iter::from_fn(admitted).collect()
    }

    /// Returns when extstore has moved this many items to flash.
    pub fn wait_for_flash(&self, items: u64) {
        wait_until("the items are on flash", || self.stat("extstore_objects_written") >= items);
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.client().stat("", name).parse().unwrap()
    }
}

fn launch(address: &str, command: &[String]) -> Process {
    let mut process = Process::spawn(Command::new(&command[0]).args(&command[1..]).stdout(Stdio::null()));
    wait_until("memcached listens", || {
        assert!(!process.has_ended(), "memcached did not start on {address}");
        Client::try_connect(address).is_ok()
    });
    process
}
