#include "runtime/parallel.hpp"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>

#include "merkit/runtime.hpp"
#include "system/library_threads.hpp"
#include "system/operating_system.hpp"

namespace merkit {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kPollInterval = std::chrono::milliseconds(100);
// Parallel regions come microseconds apart, and waking a sleeping thread takes longer than that.
constexpr auto kSpinTime = std::chrono::microseconds(300);

struct Cancelled : std::exception {};

struct Job {
  const std::function<void(Index, int)>* run = nullptr;
  Index tasks = 0;
  int threads = 1;
  std::atomic<Index> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error;

  /// Call while handling an exception. The unwinding that ends a thread, as by pthread_exit in a callback,
  /// is no C++ exception and has to go on.
  void fail() {
    const std::exception_ptr thrown = std::current_exception();
    if (!failed.exchange(true))
      error = thrown ? thrown : std::make_exception_ptr(FitError("a thread was ended in mid-computation"));
    if (!thrown) throw;
  }
};

thread_local int allowedThreads = 1;
thread_local int workerNumber = 0;
thread_local Job* currentJob = nullptr;
thread_local const std::function<void()>* currentPoll = nullptr;
thread_local Clock::time_point lastPoll;

/// Runs an action at the end of a scope, however it is left.
template <typename Action>
class Finally {
 public:
  explicit Finally(Action action) : action_(std::move(action)) {}
  ~Finally() { action_(); }
  Finally(const Finally&) = delete;
  Finally& operator=(const Finally&) = delete;

 private:
  Action action_;
};

void work(Job& job, int worker) {
  currentJob = &job;
  const Finally leave([] { currentJob = nullptr; });
  try {
    for (Index task = job.next++; task < job.tasks; task = job.next++) {
      detail::checkInterrupt();
      (*job.run)(task, worker);
    }
  } catch (...) {
    job.fail();
  }
}

class Pool {
 public:
  /// False where another thread has the pool.
  bool tryRun(Job& job) {
    if (busy_.exchange(true)) return false;
    const Finally release([this] {  // the workers read the caller's stack, so even its end must wait for them
      closeJob();
      while (active_ > 0) std::this_thread::yield();
      busy_ = false;
    });
    {
      const std::lock_guard lock(mutex_);
      addWorkers(job.threads - 1);
      job_ = &job;
      ++generation_;
    }
    wake_.notify_all();
    work(job, 0);
    closeJob();
    awaitWorkers(job);
    return true;
  }

 private:
  void closeJob() {
    const std::lock_guard lock(mutex_);
    job_ = nullptr;
  }

  void addWorkers(int wanted) {
    try {
      for (; workers_ < wanted; ++workers_) std::thread([this, id = workers_ + 1] { serve(id); }).detach();
    } catch (const std::system_error&) {
      return;  // The system allows no more threads; those that exist do the work.
    }
  }

  void awaitWorkers(Job& job) {
    const auto began = Clock::now();
    while (active_ > 0) {
      if (Clock::now() - began < 10 * kSpinTime) {
        std::this_thread::yield();
        continue;
      }
      std::this_thread::sleep_for(kSpinTime);
      try {
        if (!job.failed) detail::checkInterrupt();
      } catch (...) {
        job.fail();
      }
    }
  }

  [[noreturn]] void serve(int id) {
    workerNumber = id;
    detail::holdWorkersBlasThreads();
    for (unsigned seen = 0;;) {
      const auto began = Clock::now();
      while (generation_ == seen && Clock::now() - began < kSpinTime) std::this_thread::yield();
      std::unique_lock lock(mutex_);
      wake_.wait(lock, [&] { return generation_ != seen; });
      seen = generation_;
      Job* job = job_;
      if (job == nullptr || id >= job->threads) continue;
      ++active_;
      lock.unlock();
      const Finally done([this] { --active_; });
      work(*job, id);
    }
  }

  std::atomic<bool> busy_{false};
  std::atomic<unsigned> generation_{0};
  std::atomic<int> active_{0};
  std::mutex mutex_;
  std::condition_variable wake_;
  Job* job_ = nullptr;
  int workers_ = 0;
};

// Never destroyed, since its threads outlive main. A forked child has none of them and gets a new pool.
Pool& pool() {
  static Pool* instance = nullptr;
  static const bool ready = [] {
    instance = new Pool;
    detail::watchForks(nullptr, nullptr, [] { instance = new Pool; });
    return true;
  }();
  static_cast<void>(ready);
  return *instance;
}

}  // namespace

InterruptScope::InterruptScope(std::function<void()> poll)
    : poll_(std::move(poll)), outer_(std::exchange(currentPoll, &poll_)) {
  lastPoll = Clock::now();
}

InterruptScope::~InterruptScope() { currentPoll = outer_; }

namespace detail {

ThreadScope::ThreadScope(int threads) : outer_(std::exchange(allowedThreads, threads)) { holdBlasThreads(); }

ThreadScope::~ThreadScope() {
  releaseBlasThreads();
  allowedThreads = outer_;
}

int currentWorker() { return workerNumber; }

void checkInterrupt() {
  if (currentJob != nullptr && currentJob->failed) throw Cancelled{};
  if (currentPoll == nullptr || !*currentPoll) return;
  const auto now = Clock::now();
  if (now - lastPoll < kPollInterval) return;
  lastPoll = now;
  (*currentPoll)();
}

void runOnPool(Index tasks, const std::function<void(Index, int)>& run) {
  if (allowedThreads > 1 && currentJob == nullptr) {
    Job job;
    job.run = &run;
    job.tasks = tasks;
    job.threads = static_cast<int>(std::min<Index>(allowedThreads, tasks));
    if (pool().tryRun(job)) {
      if (job.error) std::rethrow_exception(job.error);
      return;
    }
  }
  for (Index task = 0; task < tasks; ++task) {
    checkInterrupt();
    run(task, 0);
  }
}

}  // namespace detail
}  // namespace merkit
