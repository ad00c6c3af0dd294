//! A worker's event loop: its sockets, its tasks and their alarms, on one epoll.
//!
//! A lightly loaded sidecar wakes for every request with cold caches, so it pays for each line of code
//! that it touches. tokio's scheduler and driver were a third of our time outside the kernel there.
//! Tasks still use tokio's timers and channels off the request path; another thread drives those.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::event::{EventfdFlags, Timespec, eventfd};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime};

/// Tasks that may run before the sockets are polled again. A poll in mid-turn splits a batch.
const TASKS_IN_A_TURN: usize = 1024;
const EVENTS_IN_A_TURN: usize = 256;
const NOW: Timespec = Timespec { tv_sec: 0, tv_nsec: 0 };
/// A waker's data is its loop's number above this bit, and its task's below.
const LOOP_SHIFT: u32 = usize::BITS - 10;

thread_local! {
    static CURRENT: Cell<Option<&'static EventLoop>> = const { Cell::new(None) };
}

/// For each loop, the tasks that other threads have woken, and the eventfd that tells it so.
static MAILBOXES: Mutex<Vec<(Vec<Task>, OwnedFd)>> = Mutex::new(Vec::new());

pub struct EventLoop {
    number: usize,
    epoll: OwnedFd,
    now: Cell<Instant>,
    running: Cell<Task>,
    tasks: RefCell<Tasks>,
    /// By descriptor.
    sockets: RefCell<Vec<Readiness>>,
    alarms: RefCell<BinaryHeap<Reverse<(Instant, Task)>>>,
    timer: OwnedFd,
    mailbox: RawFd,
}

type Work = Pin<Box<dyn Future<Output = ()>>>;

#[derive(Default)]
struct Tasks {
    /// Each one's future, unless it is running or over, and whether it is in `woken`.
    all: Vec<(Option<Work>, bool)>,
    unused: Vec<Task>,
    woken: VecDeque<Task>,
    /// Those that have given the others a turn.
    later: Vec<Task>,
}

#[derive(Default)]
pub(super) struct Readiness {
    pub readable: bool,
    /// The peer has hung up, so a short read does not mean that no more will succeed.
    pub ended: bool,
    waker: Option<Waker>,
}

impl Readiness {
    /// Has the task woken by the socket's every event from now on.
    #[inline]
    pub fn wait<T>(&mut self, cx: &Context<'_>) -> Poll<T> {
        if !self.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            self.waker = Some(cx.waker().clone());
        }
        Poll::Pending
    }
}

/// A task of this thread. Waking one that is over wakes its successor for nothing, which does no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Task(u32);

impl Task {
    #[inline]
    pub fn current() -> Task {
        EventLoop::get().running.get()
    }

    /// It runs after those that are woken already.
    #[inline]
    pub fn wake(self) {
        EventLoop::get().wake(self);
    }

    /// It runs after the sockets have been polled.
    pub fn wake_next_turn(self) {
        EventLoop::get().tasks.borrow_mut().later.push(self);
    }

    pub fn wake_at(self, time: Instant) {
        let event_loop = EventLoop::get();
        let mut alarms = event_loop.alarms.borrow_mut();
        if alarms.peek().is_none_or(|Reverse((first, _))| time < *first) {
            event_loop.set_timer(time);
        }
        alarms.push(Reverse((time, self)));
    }
}

/// One deadline that mostly moves later. It is set anew only when it has rung, or has to ring sooner.
#[derive(Default)]
pub struct Alarm(Option<Instant>);

impl Alarm {
    /// Returns whether the deadline has passed. If not, the current task is woken by then.
    #[inline]
    pub fn has_passed(&mut self, deadline: Instant) -> bool {
        let now = now();
        if deadline > now && self.0.is_none_or(|set| set <= now || set > deadline) {
            Task::current().wake_at(*self.0.insert(deadline));
        }
        deadline <= now
    }
}

/// When this turn of the loop began.
#[inline]
pub fn now() -> Instant {
    EventLoop::get().now.get()
}

pub fn spawn(work: impl Future<Output = ()> + 'static) {
    EventLoop::get().spawn(Box::pin(work));
}

impl EventLoop {
    /// Gives this thread a loop, which lasts as long as the process.
    pub fn start() -> io::Result<&'static EventLoop> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        // Each write or expiry is an edge, so neither is ever read.
        for source in [&timer, &bell] {
            epoll::add(&epoll, source, EventData::new_u64(source.as_raw_fd() as u64), EventFlags::IN | EventFlags::ET)?;
        }
        let (mut mailboxes, mailbox) = (MAILBOXES.lock(), bell.as_raw_fd());
        let number = mailboxes.len();
        if number >> (usize::BITS - LOOP_SHIFT) != 0 {
            return Err(io::Error::other("there are too many workers"));
        }
        mailboxes.push((Vec::new(), bell));
        let ((tasks, sockets, alarms), now, running) =
            (Default::default(), Cell::new(Instant::now()), Cell::new(Task(0)));
        let event_loop =
            Box::leak(Box::new(EventLoop { number, epoll, now, running, tasks, sockets, alarms, timer, mailbox }));
        CURRENT.set(Some(event_loop));
        Ok(event_loop)
    }

    #[inline]
    pub(super) fn of_this_thread() -> Option<&'static EventLoop> {
        CURRENT.get()
    }

    #[inline]
    pub(super) fn get() -> &'static EventLoop {
        CURRENT.get().expect("only a worker has an event loop")
    }

    pub fn run(&self) -> ! {
        let mut events = [MaybeUninit::uninit(); EVENTS_IN_A_TURN];
        loop {
            let has_more = self.run_tasks();
            let ready = epoll::wait(&self.epoll, &mut events, has_more.then_some(&NOW));
            self.now.set(Instant::now());
            // It fails only when a signal interrupts it.
            for event in ready.map(|(ready, _)| &*ready).unwrap_or_default() {
                match event.data.u64() as RawFd {
                    source if source == self.timer.as_raw_fd() => self.ring(),
                    source if source == self.mailbox => self.read_mailbox(),
                    socket => self.note_event(socket, event.flags),
                }
            }
        }
    }

    /// Returns whether any task is left to run.
    #[inline]
    fn run_tasks(&self) -> bool {
        let mut tasks = self.tasks.borrow_mut();
        while let Some(task) = tasks.later.pop() {
            tasks.wake(task);
        }
        for _ in 0..TASKS_IN_A_TURN {
            let Some(task) = tasks.woken.pop_front() else { break };
            let (Some(mut work), _) = std::mem::take(&mut tasks.all[task.0 as usize]) else { continue };
            drop(tasks);
            self.running.set(task);
            let is_pending = work.as_mut().poll(&mut Context::from_waker(&self.waker(task))).is_pending();
            // A future that is over is dropped here, since that may wake others.
            let work = is_pending.then_some(work);
            tasks = self.tasks.borrow_mut();
            match work {
                Some(_) => tasks.all[task.0 as usize].0 = work,
                None => tasks.unused.push(task),
            }
        }
        !tasks.woken.is_empty() || !tasks.later.is_empty()
    }

    fn spawn(&self, work: Work) {
        let mut tasks = self.tasks.borrow_mut();
        let task = tasks.unused.pop().unwrap_or_else(|| {
            tasks.all.push((None, false));
            Task(tasks.all.len() as u32 - 1)
        });
        tasks.all[task.0 as usize].0 = Some(work);
        tasks.wake(task);
    }

    #[inline]
    fn wake(&self, task: Task) {
        self.tasks.borrow_mut().wake(task);
    }

    #[inline]
    fn note_event(&self, socket: RawFd, flags: EventFlags) {
        self.with_socket(socket, |readiness| {
            readiness.ended |= flags.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR);
            readiness.readable |= readiness.ended || flags.contains(EventFlags::IN);
            match &readiness.waker {
                // The usual case, without a call through the waker's table.
                Some(waker) if std::ptr::eq(waker.vtable(), &WAKER) => wake(waker.data()),
                Some(waker) => waker.wake_by_ref(),
                None => {}
            }
        });
    }

    #[cold]
    fn ring(&self) {
        let mut alarms = self.alarms.borrow_mut();
        while let Some(&Reverse((time, task))) = alarms.peek() {
            if time > self.now.get() {
                return self.set_timer(time);
            }
            alarms.pop();
            self.wake(task);
        }
    }

    fn set_timer(&self, time: Instant) {
        // A wait of nothing would turn the timer off.
        let wait = time.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
        let it_value = Timespec { tv_sec: wait.as_secs() as _, tv_nsec: wait.subsec_nanos() as _ };
        timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &Itimerspec { it_interval: NOW, it_value }).ok();
    }

    #[cold]
    fn read_mailbox(&self) {
        let woken = std::mem::take(&mut MAILBOXES.lock()[self.number].0);
        woken.into_iter().for_each(|task| self.wake(task));
    }

    /// Closing the socket ends this.
    pub(super) fn watch(&self, socket: BorrowedFd<'_>) -> io::Result<()> {
        let (mut sockets, index) = (self.sockets.borrow_mut(), socket.as_raw_fd() as usize);
        if sockets.len() <= index {
            sockets.resize_with(index + 1, Readiness::default);
        }
        sockets[index] = Readiness::default();
        Ok(epoll::add(&self.epoll, socket, EventData::new_u64(index as u64), READING)?)
    }

    /// Only a socket that has been full is watched for room, as a Unix socket would report it after every read.
    pub(super) fn watch_for_room(&self, socket: BorrowedFd<'_>) -> io::Result<()> {
        Ok(epoll::modify(
            &self.epoll,
            socket,
            EventData::new_u64(socket.as_raw_fd() as u64),
            READING | EventFlags::OUT,
        )?)
    }

    #[inline]
    pub(super) fn with_socket<T>(&self, socket: RawFd, look: impl FnOnce(&mut Readiness) -> T) -> T {
        look(&mut self.sockets.borrow_mut()[socket as usize])
    }

    #[inline]
    fn waker(&self, task: Task) -> Waker {
        // SAFETY: the data is a number and no pointer, so any thread may copy it, use it or forget it.
        unsafe { Waker::new(std::ptr::without_provenance(self.number << LOOP_SHIFT | task.0 as usize), &WAKER) }
    }
}

impl Tasks {
    #[inline]
    fn wake(&mut self, task: Task) {
        if !std::mem::replace(&mut self.all[task.0 as usize].1, true) {
            self.woken.push_back(task);
        }
    }
}

const READING: EventFlags = EventFlags::IN.union(EventFlags::RDHUP).union(EventFlags::ET);

static WAKER: RawWakerVTable = RawWakerVTable::new(|data| RawWaker::new(data, &WAKER), wake, wake, |_| ());

#[inline]
fn wake(data: *const ()) {
    let (number, task) = (data.addr() >> LOOP_SHIFT, Task((data.addr() & ((1 << LOOP_SHIFT) - 1)) as u32));
    match CURRENT.get() {
        Some(event_loop) if event_loop.number == number => event_loop.wake(task),
        _ => wake_from_afar(number, task),
    }
}

#[cold]
fn wake_from_afar(number: usize, task: Task) {
    let (woken, bell) = &mut MAILBOXES.lock()[number];
    woken.push(task);
    if woken.len() == 1 {
        rustix::io::write(bell, &1u64.to_ne_bytes()).ok();
    }
}
