//! Shares work among the processor's cores. Nothing that is computed depends on how many there are.

use parking_lot::Mutex;

/// As many as this process may use.
pub fn count() -> usize {
    static COUNT: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
    *COUNT.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// Does `work` on each item, on at most this many threads, and returns the results in the items' order.
pub fn map<T: Send, R: Send>(items: &mut [T], threads: usize, work: impl Fn(&mut T) -> R + Sync) -> Vec<R> {
    let helpers = threads.min(items.len()).saturating_sub(1);
    if helpers == 0 {
        return items.iter_mut().map(work).collect();
    }
    let mut jobs: Vec<(&mut T, Option<R>)> = items.iter_mut().map(|item| (item, None)).collect();
    share(&mut jobs, helpers, |(item, result)| *result = Some(work(item)), || ());
    jobs.into_iter().filter_map(|(_, result)| result).collect()
}

/// Does `work` on each item, while this thread does something else `first`.
pub fn each_beside<T: Send, R>(
    items: &mut [T],
    threads: usize,
    work: impl Fn(&mut T) + Sync,
    first: impl FnOnce() -> R,
) -> R {
    let helpers = (threads - 1).min(items.len());
    share(items, helpers, work, first)
}

fn share<T: Send, R>(
    items: &mut [T],
    helpers: usize,
    work: impl Fn(&mut T) + Sync,
    first: impl FnOnce() -> R,
) -> R {
    if helpers == 0 {
        items.iter_mut().for_each(work);
        return first();
    }
    let waiting = Mutex::new(items.iter_mut());
    let run = || std::iter::from_fn(|| waiting.lock().next()).for_each(&work);
    std::thread::scope(|scope| {
        for _ in 0..helpers {
            // Where no thread can be had, this one does it all.
            drop(std::thread::Builder::new().spawn_scoped(scope, run));
        }
        let done = first();
        run();
        done
    })
}
