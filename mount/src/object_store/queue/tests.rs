//! Lanes in virtual time, against stores that are busy, silent or behind a slow link.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::future::join_all;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(30);
const STEP: Duration = Duration::from_millis(10);

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static TIMERS: RefCell<BTreeMap<Duration, Vec<Waker>>> = RefCell::default();
}

#[derive(Clone, Copy)]
pub struct Instant(Duration);

impl Instant {
    pub fn now() -> Self {
        Self(NOW.get())
    }

    pub fn elapsed(self) -> Duration {
        NOW.get() - self.0
    }
}

pub async fn sleep(duration: Duration) {
    let (end, mut is_set) = (NOW.get() + duration, false);
    std::future::poll_fn(|context| {
        if !std::mem::replace(&mut is_set, true) {
            let waker = context.waker().clone();
            TIMERS.with_borrow_mut(|timers| timers.entry(end).or_default().push(waker));
        }
        if NOW.get() < end { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Runs `test`, and jumps to the next timer whenever it waits.
fn simulate(test: impl Future<Output = ()>) {
    let woken = Arc::new(Woken(AtomicBool::new(false)));
    let (waker, mut test) = (Waker::from(woken.clone()), pin!(test));
    while test.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        while !woken.0.swap(false, Ordering::Relaxed) {
            let (time, wakers) = TIMERS.with_borrow_mut(BTreeMap::pop_first).unwrap();
            assert!(time < Duration::from_hours(2), "it never ends");
            NOW.set(time);
            wakers.into_iter().for_each(Waker::wake);
        }
    }
}

fn queue() -> RequestQueue {
    RequestQueue::new("write".into(), TIMEOUT)
}

fn failure(may_pass: bool) -> S3Failure {
    S3Failure { cause: "busy".into(), may_pass }
}

/// Sends `count` requests at once over a link that they share, on which one alone takes `each`.
async fn transfer(queue: &RequestQueue, count: usize, each: Duration) {
    let link = tokio::sync::Mutex::new(());
    let request = async || {
        for _ in 0..each.div_duration_f64(STEP) as u32 {
            let _turn = link.lock().await;
            sleep(STEP).await;
        }
        Ok(())
    };
    let outcomes = join_all((0..count).map(|_| queue.run(true, request))).await;
    assert_eq!(outcomes, vec![Ok(()); count]);
}

#[test]
fn an_outage_shorter_than_the_timeout_is_reported_and_waited_out() {
    simulate(async {
        let (queue, began_at) = (queue(), Instant::now());
        let is_over = || began_at.elapsed() > Duration::from_secs(27);
        let request = async || if is_over() { Ok(()) } else { Err(failure(true)) };
        let watch = async {
            sleep(Duration::from_secs(3)).await;
            queue.trouble()
        };
        let requests = join_all((0..100).map(|_| queue.run(true, request)));
        let (outcomes, trouble) = tokio::join!(requests, watch);
        assert_eq!(outcomes, vec![Ok(()); 100]);
        assert_eq!((trouble.as_deref(), queue.trouble()), (Some("cannot write: busy"), None));
    });
}

#[test]
fn a_silent_store_fails_the_whole_queue_after_one_timeout() {
    simulate(async {
        let (queue, began_at) = (queue(), Instant::now());
        let requests = (0..100).map(|_| queue.run(true, std::future::pending::<Result<(), _>>));
        let complaint = Err("cannot write: no answer in time".into());
        assert_eq!(join_all(requests).await, vec![complaint; 100]);
        assert_eq!(began_at.elapsed().as_secs(), TIMEOUT.as_secs());
    });
}

#[test]
fn a_refusal_is_final_and_a_lost_connection_is_not() {
    simulate(async {
        let (queue, attempts) = (queue(), Cell::new(0));
        let request = async || match attempts.replace(attempts.get() + 1) {
            0 => std::future::pending().await,
            _ => Err::<(), _>(failure(false)),
        };
        assert_eq!(queue.run(true, request).await, Err("cannot write: busy".into()));
        assert_eq!(attempts.get(), 2);
    });
}

#[test]
fn one_request_that_always_fails_ends_although_others_succeed() {
    simulate(async {
        let queue = queue();
        let others = async {
            loop {
                transfer(&queue, 2, Duration::from_secs(1)).await;
            }
        };
        tokio::select! {
            outcome = queue.run(true, async || Err::<(), _>(failure(true))) => outcome.unwrap_err(),
            never = others => never,
        };
    });
}

#[test]
fn the_window_follows_a_link_whose_speed_changes() {
    simulate(async {
        let queue = queue();
        for (each_millis, windows) in [(840, 1..=5), (10, 64..=64), (840, 1..=5), (14_000, 1..=1)] {
            transfer(
                &queue,
                if each_millis > 1000 { 20 } else { 200 },
                Duration::from_millis(each_millis),
            )
            .await;
            let window = queue.state.lock().window;
            assert!(windows.contains(&window), "{window} at {each_millis} ms");
        }
    });
}
