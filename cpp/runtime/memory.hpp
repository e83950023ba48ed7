#pragma once

#include "merkit/types.hpp"
#include "system/operating_system.hpp"

namespace merkit::detail {

/// Resizes an Eigen array that may be very long, and returns it.
template <typename Values>
Values& resizeLarge(Values& values, Index size) {
  if (values.size() == size) return values;
  values.resize(size);
  adviseHugePages(values.data(), sizeof(*values.data()) * size);
  return values;
}

}  // namespace merkit::detail
