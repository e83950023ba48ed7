// Keeps the BLAS and CHOLMOD from starting threads of their own: ours divide the work in fixed tiles.
#pragma once

#include <string>

namespace merkit::detail {

std::string blasName();

/// Between these calls, which nest, the BLAS does this thread's work on this thread.
void holdBlasThreads();
void releaseBlasThreads();
/// The same for good, on a thread of ours that works only while another has called holdBlasThreads.
void holdWorkersBlasThreads();

/// CHOLMOD asks OpenMP for four threads whatever the machine has, and in a forked child they hang.
class WithoutOpenMp {
 public:
  WithoutOpenMp();
  ~WithoutOpenMp();
  WithoutOpenMp(const WithoutOpenMp&) = delete;
  WithoutOpenMp& operator=(const WithoutOpenMp&) = delete;

 private:
  int before_;
};

}  // namespace merkit::detail
