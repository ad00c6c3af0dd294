//! How much memory the proxy may use, and giving it back after a burst.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::net::Input;
use crate::protocol::Output;
use crate::{allocator, backend, frontend};

const EVERY: Duration = Duration::from_secs(3);
const DEFAULT_BUDGET: usize = 128 << 20;

/// For the threads that last as long as the process. Between times, each keeps some buffers for reuse.
pub async fn give_back_regularly(also: impl Fn()) {
    loop {
        also();
        // One buffer would keep a whole 4 MiB page of mimalloc's, with all that the burst had written there.
        Input::drop_spare();
        Output::drop_spare();
        frontend::drop_spares();
        backend::drop_spares();
        allocator::give_back();
        tokio::time::sleep(EVERY).await;
    }
}

/// Half of a container's limit at most, which leaves the rest for the program, its sockets and the journal.
pub fn default_memory_budget() -> usize {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    container_limit(Path::new("/sys/fs/cgroup"), &groups).map_or(DEFAULT_BUDGET, |limit| DEFAULT_BUDGET.min(limit / 2))
}

/// The least limit of the control groups that `groups` names and of their parents, in version 2 or 1.
fn container_limit(mount: &Path, groups: &str) -> Option<usize> {
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (top, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => (mount.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let limit = |group: &Path| fs::read_to_string(top.join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit).min()
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_the_least_of_a_groups_and_its_parents() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in
            [("pod/app/memory.max", "max"), ("pod/memory.max", "900"), ("memory/memory.limit_in_bytes", "700")]
        {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, format!("{limit}\n"))).unwrap();
        }
        let limit = |groups| container_limit(mount.path(), groups);
        assert_eq!(
            [limit("0::/pod/app"), limit("4:memory:/docker/abc\n3:cpu:/pod"), limit("0::/")],
            [Some(900), Some(700), None]
        );
    }
}
