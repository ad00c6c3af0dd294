//! Breaks things, up to two at a time, and mends them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::support::Rig;

#[derive(Clone, Copy)]
enum Fault {
    Freeze,
    Kill,
    Cut,
    CutInAReply,
}

pub fn inject(rig: &mut Rig, faults: u64, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut broken: VecDeque<(usize, Fault)> = VecDeque::new();
    // These sleeps are how long faults last: from well under the proxy's timeout to over it.
    let pause = |random: &mut fastrand::Rng| std::thread::sleep(Duration::from_millis(random.u64(5..200)));
    for _ in 0..faults {
        let healthy: Vec<usize> =
            (0..rig.servers.len()).filter(|server| broken.iter().all(|(other, _)| other != server)).collect();
        let fault = [Fault::Freeze, Fault::Freeze, Fault::Kill, Fault::Cut, Fault::CutInAReply].get(random.usize(..6));
        match fault.zip(random.choice(healthy)) {
            Some((&fault, server)) => {
                match fault {
                    Fault::Freeze => rig.servers[server].freeze(),
                    Fault::Kill => rig.servers[server].kill(),
                    Fault::Cut => rig.wires[server].cut(),
                    Fault::CutInAReply => rig.wires[server].cut_in_the_next_reply(),
                }
                broken.push_back((server, fault));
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

fn mend(rig: &mut Rig, (server, fault): (usize, Fault)) {
    match fault {
        Fault::Freeze => rig.servers[server].thaw(),
        Fault::Kill => rig.servers[server].start_again(),
        Fault::Cut | Fault::CutInAReply => rig.wires[server].restore(),
    }
}
