//! The task that sends a link's [gets over UDP](super::udp), and puts their replies together.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::rc::Rc;
use std::task::Poll;
use std::time::Instant;

use bytes::Buf;
use rustix::net::{RecvFlags, SendFlags, recvfrom, send};

use super::batch::{Batch, Call};
use super::link::Link;
use super::outbox::Sending;
use super::restart::Tokens;
use super::sent::Sent;
use super::udp::Udp;
use crate::config::Address;
use crate::metrics::Event;
use crate::net::{self, Alarm, Socket};
use crate::protocol::udp::{Assembled, Assembly, Frame, header};
use crate::protocol::{Cause, Failure, Output};

const LOST: Failure = Failure::fixed(Cause::Lost, "a UDP reply was lost");
const RECEIVE_BUFFER: usize = 4 << 20;
/// memcached sends 1,400 bytes at most. Anything longer is cut, and fails to parse.
const MAX_DATAGRAM: usize = 2048;

pub async fn run(link: Rc<Link>, udp: Rc<Udp>) {
    let mut asked = BTreeMap::new();
    let outcome = match tokio::time::timeout(link.spec.connect_timeout, open(&link, &udp)).await {
        Ok(Ok((socket, server))) => {
            Exchange { link: &link, udp: &udp, socket, asked: &mut asked, last_id: 0 }.run(server).await
        }
        Ok(Err(error)) => Err(error),
        Err(elapsed) => Err(elapsed.into()),
    };
    if let Err(error) = outcome {
        // Mostly "connection refused": the server is gone, or was started without UDP.
        distrust(&link, &udp, &error);
    }
    udp.outbox.task.set(Sending::NoTask);
    let unanswered = asked.into_values().flat_map(|(sent, _): (Sent, _)| sent.abandon(&link)).map(|(call, _)| call);
    unanswered.chain(udp.outbox.take_calls()).for_each(|call| link.send_over_tcp(call));
}

async fn open(link: &Link, udp: &Udp) -> io::Result<(Socket, SocketAddr)> {
    let Address::Tcp { host, port } = &link.spec.address else { return Err(io::ErrorKind::Unsupported.into()) };
    let server = match udp.tcp_peer.get() {
        Some(peer) => peer,
        None => *link.server.settings.dns.addresses(host, *port).await?.first().ok_or(io::ErrorKind::NotFound)?,
    };
    let any: SocketAddr =
        if server.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let socket = UdpSocket::bind(any)?;
    socket.set_nonblocking(true)?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
    // From here on the kernel drops what comes from anywhere else.
    socket.connect(server)?;
    Ok((Socket::new(socket)?, server))
}

struct Exchange<'a> {
    link: &'a Rc<Link>,
    udp: &'a Udp,
    socket: Socket,
    /// By id, which is also by age.
    asked: &'a mut BTreeMap<u16, (Sent, Assembly)>,
    last_id: u16,
}

impl Exchange<'_> {
    /// Ends when the server has moved or the ids have run out.
    /// One is never used twice on a socket, where a late reply to
    /// its first use could pass for the second's.
    async fn run(mut self, server: SocketAddr) -> io::Result<()> {
        let (mut alarm, mut datagram) = (Alarm::default(), vec![0; MAX_DATAGRAM]);
        while self.udp.tcp_peer.get().is_none_or(|peer| peer == server) {
            self.link.window().admit();
            let calls = self.udp.outbox.take_calls();
            self.ask(calls)?;
            self.link.publish_outstanding();
            let oldest = self.asked.first_key_value().and_then(|(id, (sent, _))| Some((*id, sent.oldest()?)));
            if oldest.is_none() && (self.last_id == u16::MAX || self.udp.outbox.closing.get()) {
                return Ok(());
            }
            let deadline = poll_fn(|_| match oldest {
                Some((id, sent_at)) if alarm.has_passed(sent_at + self.link.spec.timeout) => Poll::Ready(id),
                _ => Poll::Pending,
            });
            let receive = poll_fn(|cx| {
                self.socket.poll_receive(cx, |socket| {
                    let (len, _, source) = recvfrom(socket, &mut datagram[..], RecvFlags::empty())?;
                    Ok(((len, source.and_then(|source| SocketAddr::try_from(source).ok())), false))
                })
            });
            let outbox = &self.udp.outbox;
            outbox.task.set(Sending::Waiting(net::Task::current()));
            let queued = poll_fn(|_| if outbox.task.get() == Sending::Busy { Poll::Ready(()) } else { Poll::Pending });
            tokio::select! {
                biased;
                received = receive => {
                    let (len, source) = received?;
                    // One could have slipped in between `bind` and `connect`.
                    if self.last_id > 0 && source == Some(server) {
                        self.receive(&datagram[..len]);
                    }
                }
                id = deadline => self.lose(id),
                () = queued => {}
            }
            outbox.task.set(Sending::Busy);
        }
        Ok(())
    }

    /// One key to a request: memcached answers each key of a longer one as a message of its own,
    /// numbered from zero, so a lost hit would pass for a miss.
    fn ask(&mut self, calls: Vec<Call>) -> io::Result<()> {
        let mut outcome = Ok(());
        for call in calls {
            if self.last_id == u16::MAX || outcome.is_err() {
                self.link.send_over_tcp(call);
                continue;
            }
            self.last_id += 1;
            let mut alone = Batch::new();
            [call.to].into_iter().chain(call.joined).for_each(|to| _ = alone.push(call.request.clone(), to));
            let (mut request, mut sent) = (Output::default(), Sent::new(Default::default(), Tokens::default()));
            request.put(&header(self.last_id));
            self.link.counters().batches.observe(1, 1);
            self.link.tally.totals.count(Event::UdpGet);
            sent.push(self.link, alone, &mut request);
            self.asked.insert(self.last_id, (sent, Assembly::default()));
            outcome = send(&self.socket, request.chunk(), SendFlags::empty()).map(drop).map_err(Into::into);
        }
        outcome
    }

    fn receive(&mut self, datagram: &[u8]) {
        let Some(frame) = Frame::parse(datagram) else { return };
        let Some((sent, assembly)) = self.asked.get_mut(&frame.id) else { return };
        match assembly.add(&frame) {
            Assembled::NotYet => {}
            Assembled::Broken => self.lose(frame.id),
            Assembled::Whole(mut text) => {
                if sent.deliver(self.link, &mut text, Instant::now()).is_err() || !sent.is_empty() {
                    return self.lose(frame.id);
                }
                self.asked.remove(&frame.id);
                self.udp.note_reply();
            }
        }
    }

    fn lose(&mut self, id: u16) {
        let Some((sent, _)) = self.asked.remove(&id) else { return };
        if self.udp.note_loss() {
            distrust(self.link, self.udp, &"too many replies are being lost");
        }
        self.link.window().note_timeout(self.link.spec.timeout);
        sent.abandon(self.link).into_iter().for_each(|(call, sent_at)| self.link.finish(call, LOST.into(), sent_at));
    }
}

fn distrust(link: &Link, udp: &Udp, reason: &dyn std::fmt::Display) {
    if udp.distrust() {
        tracing::warn!(server = link.name(), %reason, "sending gets over TCP for a while");
        link.tally.totals.count(Event::UdpFallback);
    }
}
