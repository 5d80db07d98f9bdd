//! Shares work among the processor's cores. Nothing that is computed depends on how many there are.

use parking_lot::Mutex;

/// As many as this process may use.
pub fn count() -> usize {
    static COUNT: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
    *COUNT.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// Does `work` on each item, on up to so many threads.
pub fn each<T: Send>(items: &mut [T], threads: usize, work: impl Fn(&mut T) + Sync) {
    let threads = threads.min(items.len());
    if threads <= 1 {
        return items.iter_mut().for_each(work);
    }
    let waiting = Mutex::new(items.iter_mut());
    let run = || std::iter::from_fn(|| waiting.lock().next()).for_each(&work);
    std::thread::scope(|scope| {
        // Where no thread can be had, this one does it all.
        (1..threads).for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, run)));
        run();
    });
}
