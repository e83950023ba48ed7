// What this build and this machine offer.
#include <sched.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <memory>
#include <thread>

#include "linalg/cholesky.hpp"
#include "linalg/dense.hpp"
#include "merkit/runtime.hpp"
#include "runtime/checks.hpp"
#include "runtime/control_groups.hpp"
#include "runtime/memory.hpp"
#include "runtime/parallel.hpp"

namespace merkit {
namespace {

std::string vectorInstructions() {
#if defined(MERKIT_HAS_TARGET_CLONES)
  if (__builtin_cpu_supports("avx512vl") != 0) return "AVX-512";
  return __builtin_cpu_supports("avx2") != 0 ? "AVX2" : "SSE2";
#elif defined(__aarch64__)
  return "NEON";
#else
  return "the compiler's baseline";
#endif
}

std::string eigenVersion() {
#if defined(EIGEN_VERSION_STRING)
  return EIGEN_VERSION_STRING;
#else
  return detail::concat(EIGEN_WORLD_VERSION, '.', EIGEN_MAJOR_VERSION, '.', EIGEN_MINOR_VERSION);
#endif
}

const detail::GroupLimits& groupLimits() {
  static const detail::GroupLimits limits = detail::readGroupLimits();
  return limits;
}

int allowedProcessors() {
#if defined(__linux__)
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return static_cast<int>(std::thread::hardware_concurrency());
}

double memoryBytes() {
  const double physical =
      static_cast<double>(sysconf(_SC_PHYS_PAGES)) * static_cast<double>(sysconf(_SC_PAGESIZE));
  return std::min(physical, groupLimits().bytes);
}

}  // namespace

BuildInfo buildInfo() {
  return {MERKIT_VERSION, detail::sparseSolverName(), detail::blasName(), vectorInstructions(),
          eigenVersion()};
}

int defaultThreads() {
  const char* setting = std::getenv("OMP_NUM_THREADS");
  const long asked = setting != nullptr ? std::strtol(setting, nullptr, 10) : 0;
  // A quota is rounded down, since threads that spin while they wait would use it up.
  const double available = std::min<double>(allowedProcessors(), groupLimits().processors);
  return static_cast<int>(
      std::clamp<long>(asked > 0 ? asked : static_cast<long>(available), 1, detail::kMaxThreads));
}

void detail::adviseHugePages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr size_t kHugePage = size_t{1} << 21;
  if (bytes < 2 * kHugePage || std::align(kHugePage, kHugePage, data, bytes) == nullptr) return;
  madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

void detail::requireMemory(double doubles, const char* what) {
  static const double available = memoryBytes();
  const double bytes = doubles * sizeof(double);
  require(available <= 0 || bytes < available, what, " would need about ", std::ceil(bytes / 1e9),
          " GB of memory, and this machine has ", std::floor(available / 1e9), " GB; simplify the model");
}

}  // namespace merkit
