//! Breaks things, up to two at a time, and mends them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::support::{Client, Rig};

#[derive(Clone, Copy)]
enum Fault {
    Freeze,
    Kill,
    Cut,
    CutInAReply,
}

/// With `crowds`, a wire that is cut is mended at once, and its server has no connection to spare instead.
pub fn inject(rig: &mut Rig, faults: u64, crowds: bool, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut broken: VecDeque<(usize, Fault, Vec<Client>)> = VecDeque::new();
    // These sleeps are how long faults last: from well under the proxy's timeout to over it.
    let pause = |random: &mut fastrand::Rng| std::thread::sleep(Duration::from_millis(random.u64(5..200)));
    for _ in 0..faults {
        let healthy: Vec<usize> =
            (0..rig.servers.len()).filter(|server| broken.iter().all(|(other, ..)| other != server)).collect();
        let fault = [Fault::Freeze, Fault::Freeze, Fault::Kill, Fault::Cut, Fault::CutInAReply].get(random.usize(..6));
        match fault.zip(random.choice(healthy)) {
            Some((&fault, server)) => {
                match fault {
                    Fault::Freeze => rig.servers[server].freeze(),
                    Fault::Kill => rig.servers[server].kill(),
                    Fault::Cut => rig.wires[server].cut(),
                    Fault::CutInAReply => rig.wires[server].cut_in_the_next_reply(),
                }
                let mut crowd = Vec::new();
                if crowds && matches!(fault, Fault::Cut) {
                    crowd = rig.servers[server].crowd();
                    rig.wires[server].restore();
                }
                broken.push_back((server, fault, crowd));
            }
            None => rig.proxy.launch(),
        }
        pause(&mut random);
        let kept = random.usize(..2);
        if broken.len() > kept {
            broken.drain(..broken.len() - kept).for_each(|fault| mend(rig, fault));
            pause(&mut random);
        }
    }
    broken.into_iter().for_each(|fault| mend(rig, fault));
    pause(&mut random);
}

fn mend(rig: &mut Rig, (server, fault, _crowd): (usize, Fault, Vec<Client>)) {
    match fault {
        Fault::Freeze => rig.servers[server].thaw(),
        Fault::Kill => rig.servers[server].start_again(),
        Fault::Cut | Fault::CutInAReply => rig.wires[server].restore(),
    }
}
