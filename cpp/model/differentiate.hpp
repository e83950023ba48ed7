#pragma once

#include <functional>

#include "merkit/link.hpp"

namespace merkit::detail {

/// The first three derivatives of an elementwise function, by seven-point differences. Each element gets
/// the step that suits it, so poles, edges of the domain and odd scales do no harm.
Derivatives differentiate(const std::function<Array(const Array&)>& function, const Array& x);
/// The same from given steps, which are left as short as they had to be.
Derivatives differentiate(const std::function<Array(const Array&)>& function, const Array& x, Array& step);

}  // namespace merkit::detail
