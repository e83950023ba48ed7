#pragma once

#include <optional>

#include "criteria/deviance.hpp"
#include "optimize/search.hpp"

namespace merkit::detail {

/// A series or field may fit best as a random walk, whose variance and range are both infinite. A search
/// would crawl towards that along a curved valley. This descends until it finds itself in one, and returns
/// the far end if that is a minimum and lower. It adds the evaluations made there to `evaluations`.
std::optional<Vector> findRandomWalk(Deviance& deviance, Search& search, int& evaluations);

}  // namespace merkit::detail
