// What the library was built with, how many threads it uses, and how to interrupt it.
// Everything here may be called from any thread.
#pragma once

#include <functional>
#include <string>

namespace merkit {

struct BuildInfo {
  std::string version;
  std::string sparseSolver;        ///< "CHOLMOD x.y.z" or "Eigen"
  std::string blas;                ///< the library behind dense matrix products
  std::string vectorInstructions;  ///< the widest set that this processor and this build share
  std::string eigen;
};

BuildInfo buildInfo();

/// OMP_NUM_THREADS where it is set, and otherwise the processors that this process may use, within its
/// control group's quota.
int defaultThreads();

/// While it lives, long computations begun on this thread call `poll` about ten times a second, on this
/// thread. An exception thrown by `poll` abandons the computation and reaches its caller; the objects
/// involved stay usable.
class InterruptScope {
 public:
  explicit InterruptScope(std::function<void()> poll);
  ~InterruptScope();
  InterruptScope(const InterruptScope&) = delete;
  InterruptScope& operator=(const InterruptScope&) = delete;

 private:
  std::function<void()> poll_;
  const std::function<void()>* outer_;
};

}  // namespace merkit
