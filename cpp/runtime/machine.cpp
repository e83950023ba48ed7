// What this build and this machine offer.
#include <algorithm>
#include <cstdlib>

#include "kernels/kernels.hpp"
#include "linalg/cholesky.hpp"
#include "merkit/runtime.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"
#include "system/library_threads.hpp"
#include "system/operating_system.hpp"

namespace merkit {
namespace {

std::string eigenVersion() {
#if defined(EIGEN_VERSION_STRING)
  return EIGEN_VERSION_STRING;
#else
  return detail::concat(EIGEN_WORLD_VERSION, '.', EIGEN_MAJOR_VERSION, '.', EIGEN_MINOR_VERSION);
#endif
}

}  // namespace

BuildInfo buildInfo() {
  return {MERKIT_VERSION, detail::sparseSolverName(), detail::blasName(), detail::kernels().instructions,
          eigenVersion()};
}

int defaultThreads() {
  const char* setting = std::getenv("OMP_NUM_THREADS");
  const long asked = setting != nullptr ? std::strtol(setting, nullptr, 10) : 0;
  // A quota is rounded down, since threads that spin while they wait would use it up.
  const double available = detail::availableProcessors();
  return static_cast<int>(
      std::clamp<long>(asked > 0 ? asked : static_cast<long>(available), 1, detail::kMaxThreads));
}

}  // namespace merkit
