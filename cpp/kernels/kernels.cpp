#include "kernels/kernels.hpp"

#include "system/processor.hpp"

namespace merkit::detail {

namespace baseline {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

std::vector<const Kernels*> usableKernels() {
  std::vector<const Kernels*> usable{&baseline::kKernels};
#if defined(MERKIT_HAS_WIDE_KERNELS)
  if (processorHasAvx2()) usable.push_back(&avx2::kKernels);
  if (processorHasAvx512()) usable.push_back(&avx512::kKernels);
#endif
  return usable;
}

}  // namespace merkit::detail
