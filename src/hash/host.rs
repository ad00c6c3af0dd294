//! Choices that depend on the proxy and not on the key, to spread proxies over replicas.

use super::mix::combine;
use super::{WeightedCh3, spooky};

/// The one child, of at least one, that this host uses.
pub fn host_child(host_id: u32, salt: &str, children: usize) -> usize {
    (salted(host_id.into(), salt) % children as u64) as usize
}

/// Every child once, in the order that this host prefers them.
pub fn host_order(host_id: u32, salt: &str, weights: &[f64]) -> impl Iterator<Item = usize> {
    let mut state = salted(combine(0, host_id.into()), salt);
    let mut function = WeightedCh3::new(weights);
    let mut remaining: Vec<_> = (0..weights.len()).collect();
    (0..weights.len() as u64).map(move |round| {
        let slot = function.pick(itoa::Buffer::new().format(state).as_bytes());
        state = combine(state, round);
        function.swap_remove(slot);
        remaining.swap_remove(slot)
    })
}

fn salted(state: u64, salt: &str) -> u64 {
    match salt {
        "" => state,
        _ => combine(state, spooky(salt.as_bytes(), 0)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hosts_order_holds_every_child_once() {
        let mut order: Vec<_> = host_order(7, "salt", &[1.0, 0.0, 0.5, 1.0]).collect();
        assert_eq!(order[3], 1, "a weight of zero comes last");
        order.sort_unstable();
        assert_eq!(order, [0, 1, 2, 3]);
    }

    #[test]
    fn hosts_spread_over_the_children() {
        let mut counts = [0; 3];
        for host_id in 0..900 {
            counts[host_order(host_id, "", &[1.0; 3]).next().unwrap()] += 1;
        }
        assert!(counts.iter().all(|n| (250..350).contains(n)), "{counts:?}");
    }
}
