// Threads and interruption. The pool is ours because OpenMP's hangs in a forked child.
#pragma once

#include <algorithm>
#include <functional>

#include "merkit/types.hpp"

namespace merkit::detail {

constexpr int kMaxThreads = 64;

/// Lets parallelFor on this thread use `threads`, and keeps the BLAS from starting threads of its own.
class ThreadScope {
 public:
  explicit ThreadScope(int threads);
  ~ThreadScope();
  ThreadScope(const ThreadScope&) = delete;
  ThreadScope& operator=(const ThreadScope&) = delete;

 private:
  int outer_;
};

/// The calling thread's number in the pool, below kMaxThreads: 0 for a thread that is not the pool's.
int currentWorker();

void runOnPool(Index tasks, const std::function<void(Index, int)>& run);

/// Calls run(task, worker) for every task and rethrows the first exception. `worker` is below the scope's
/// thread count and is not shared by two tasks at once. Nested calls run serially.
template <typename Task>
void parallelFor(Index tasks, const Task& run) {
  if (tasks == 1) {
    run(Index{0}, 0);
  } else if (tasks > 1) {
    runOnPool(tasks, std::cref(run));
  }
}

/// Calls run(first, count) on tiles of [0, size). Tiles ignore the thread count, and so results do too.
template <typename Task>
void parallelTiles(Index size, Index tile, const Task& run) {
  parallelFor((size + tile - 1) / tile,
              [&](Index task, int) { run(task * tile, std::min(tile, size - task * tile)); });
}

/// A simple loop over an array is worth sharing among threads above the first length, in tiles of the second.
constexpr Index kLongArray = 1 << 17, kArrayTile = 1 << 14;

/// Throws if the computation has been interrupted. Cheap enough for any loop that does microseconds of work.
void checkInterrupt();

}  // namespace merkit::detail
