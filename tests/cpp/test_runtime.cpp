// Threads, interruption, and what the process is left with.
#include <doctest/doctest.h>

#if !defined(_WIN32)
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>
#endif

#include <atomic>
#include <filesystem>
#include <fstream>
#include <random>
#include <thread>

#include "runtime/parallel.hpp"
#include "simulated.hpp"
#include "system/control_groups.hpp"
#include "system/operating_system.hpp"

#if defined(MERKIT_HAS_OPENBLAS)
extern "C" int openblas_get_num_threads();
extern "C" void openblas_set_num_threads(int threads);
#elif defined(MERKIT_HAS_MKL)
extern "C" int MKL_Get_Max_Threads();
#endif

namespace merkit::testing {
namespace {

Vector gradientOn(merPredictor pp, const Vector& y, int threads) {
  pp.setThreads(threads);
  glmResp resp(y, makeFamily("poisson"), makeLink("log"));
  Criterion criterion = glmerCriterion(pp, resp);
  Vector gradient;
  criterion(criterion.start(), gradient);
  return gradient;
}

TEST_CASE("neither the number of threads nor a concurrent fit changes a single bit") {
  for (const Simulated& data :
       {Simulated(9000, {{900, 1}, {90, 1}}, true), Simulated(9000, {{300, 1}, {200, 1}})}) {
    const merPredictor pp(data.X, data.terms);
    const Vector serial = gradientOn(pp, data.y, 1);
    Vector beside;
    std::thread other([&] { beside = gradientOn(pp, data.y, 2); });
    const Vector threaded = gradientOn(pp, data.y, 5);
    other.join();
    CHECK(largestGap(threaded, serial) == 0);
    CHECK(largestGap(beside, serial) == 0);
  }
}

TEST_CASE("an interruption reaches the caller and leaves the objects usable") {
  struct Stop : std::exception {};
  const Simulated data(6000, {{600, 1}});
  merPredictor pp(data.X, data.terms, 2);
  glmResp resp(data.y, makeFamily("poisson"), makeLink("log"));
  Criterion criterion = glmerCriterion(pp, resp);
  const Vector par = criterion.start();
  const double before = criterion(par);
  const auto evaluateUntilStopped = [&] {
    const InterruptScope scope([] { throw Stop{}; });
    for (int round = 0; round < 1000000; ++round) criterion((1 + round % 2) * par);
  };
  CHECK_THROWS_AS(evaluateUntilStopped(), Stop);
  CHECK(criterion(par) == doctest::Approx(before).epsilon(1e-12));
}

TEST_CASE("models that share a layout can be refitted side by side") {
  const Simulated data(3100, {{30, 1}});
  FitOptions options;
  options.threads = 2;
  const Model first = Model::lmer(data.y, data.X, data.terms, true, options), second = first.refit(data.y);
  double beside = 0;
  std::thread other([&] { beside = second.refit(2 * data.y).estimates().dispersion; });
  const double dispersion = first.refit(3 * data.y).estimates().dispersion;
  other.join();
  CHECK(beside / 4 == doctest::Approx(dispersion / 9));
}

#if defined(MERKIT_HAS_OPENBLAS)
TEST_CASE("concurrent computations give OpenBLAS its threads back") {
  const int before = openblas_get_num_threads();
  openblas_set_num_threads(2);
  const int asked = openblas_get_num_threads();
  std::atomic<int> unheld{0};
  std::vector<std::thread> threads(4);
  for (std::thread& thread : threads) {
    thread = std::thread([&] {
      for (int round = 0; round < 50000; ++round) {
        const detail::ThreadScope scope(1);
        if (openblas_get_num_threads() != 1) ++unheld;
      }
    });
  }
  for (std::thread& thread : threads) thread.join();
  CHECK(unheld == 0);
  CHECK(openblas_get_num_threads() == asked);
  openblas_set_num_threads(before);
}
#endif

#if defined(MERKIT_HAS_OPENBLAS) && !defined(_WIN32)
TEST_CASE("a child forked during a computation gets OpenBLAS's threads back") {
  const int before = openblas_get_num_threads();
  std::atomic<bool> computing{false}, forked{false};
  std::thread other([&] {
    const detail::ThreadScope scope(1);
    computing = true;
    while (!forked) std::this_thread::yield();
  });
  while (!computing) std::this_thread::yield();
  const pid_t child = fork();
  if (child == 0) _exit(openblas_get_num_threads() == before ? 0 : 1);
  forked = true;
  other.join();
  int status = -1;
  waitpid(child, &status, 0);
  CHECK(status == 0);
}
#endif

#if defined(MERKIT_HAS_MKL)
TEST_CASE("MKL keeps to one thread on each of ours, and then gets its threads back") {
  const int before = MKL_Get_Max_Threads();
  std::atomic<int> begun{0}, threads{0};
  {
    const detail::ThreadScope scope(2);
    detail::parallelFor(2, [&](Index, int) {
      for (++begun; begun < 2;) std::this_thread::yield();
      threads += MKL_Get_Max_Threads();
    });
  }
  CHECK(threads == 2);
  CHECK(MKL_Get_Max_Threads() == before);
}
#endif

TEST_CASE("the machine's memory and processors are known") {
  CHECK(detail::availableProcessors() > 0);
  CHECK_NOTHROW(detail::requireMemory(1e6, "a small array"));
  CHECK_THROWS_AS(detail::requireMemory(1e16, "a vast array"), InputError);
}

// The sanitizers cannot follow the unwinding of pthread_exit through a handler, and libc++ not at all.
#if defined(__GLIBC__) && defined(__GLIBCXX__) && !defined(__SANITIZE_ADDRESS__) && \
    !defined(__SANITIZE_THREAD__)
TEST_CASE("a thread that is ended inside a computation leaves the pool usable") {
  std::atomic<bool> ended{false};
  std::thread([&] {
    const detail::ThreadScope scope(2);
    detail::parallelFor(2, [&](Index, int worker) {
      if (worker == 0) {
        ended = true;
        pthread_exit(nullptr);
      }
      while (!ended) std::this_thread::yield();
    });
  }).join();
  // Each task waits for the other, so this returns only if two threads take part.
  std::atomic<int> begun{0};
  const detail::ThreadScope scope(2);
  detail::parallelFor(2, [&](Index, int) {
    for (++begun; begun < 2;) std::this_thread::yield();
  });
  CHECK(ended);
}
#endif

TEST_CASE("the tightest limit of a control group or its ancestors counts, in either version") {
  const auto root =
      std::filesystem::temp_directory_path() / ("merkit-groups-" + std::to_string(std::random_device()()));
  const auto write = [&](const char* file, const char* text) {
    std::filesystem::create_directories((root / file).parent_path());
    std::ofstream(root / file) << text;
  };
  const auto limitsOf = [&](const char* membership) {
    write("membership", membership);
    return detail::readGroupLimits((root / "membership").string(), root.string());
  };
  write("job/cpu.max", "250000 100000\n");
  write("job/step/cpu.max", "max 100000\n");
  write("job/step/memory.max", "4000000\n");
  write("job/memory.max", "max\n");
  CHECK(limitsOf("0::/job/step\n").processors == 2.5);
  CHECK(limitsOf("0::/job/step\n").bytes == 4e6);
  CHECK(std::isinf(limitsOf("0::/\n").processors));

  write("cpu,cpuacct/cpu.cfs_quota_us", "300000\n");
  write("cpu,cpuacct/cpu.cfs_period_us", "100000\n");
  write("memory/box/memory.limit_in_bytes", "5000000\n");
  const detail::GroupLimits first = limitsOf("4:memory:/box\n2:cpu,cpuacct:/unseen/box\n");
  CHECK(first.processors == 3);
  CHECK(first.bytes == 5e6);
  write("cpu,cpuacct/cpu.cfs_quota_us", "-1\n");
  CHECK(std::isinf(limitsOf("2:cpu,cpuacct:/\n").processors));
  std::filesystem::remove_all(root);
}

}  // namespace
}  // namespace merkit::testing
