#pragma once

#include <cstddef>

#include "merkit/types.hpp"

namespace merkit::detail {

/// Asks for huge pages under a large array that has not been touched yet: faulting in small ones takes longer
/// than filling them.
void adviseHugePages(void* data, size_t bytes);

/// Resizes an Eigen array that may be very long, and returns it.
template <typename Values>
Values& resizeLarge(Values& values, Index size) {
  if (values.size() == size) return values;
  values.resize(size);
  adviseHugePages(values.data(), sizeof(*values.data()) * size);
  return values;
}

}  // namespace merkit::detail
