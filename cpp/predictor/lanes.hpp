#pragma once

#include <algorithm>

#include "runtime/parallel.hpp"

namespace merkit::detail {

/// Divides blocks among a fixed number of lanes. Each lane sums its own blocks in order, and the lanes are
/// then summed in order, so that the rounding is the same for any number of threads.
class Lanes {
 public:
  /// `sumSize` is the number of values that a lane accumulates, which limits how many are worth having.
  Lanes(Index blocks, Index sumSize)
      : blocks_(blocks), count_(std::min(blocks, std::clamp<Index>((1 << 19) / (sumSize + 1), 4, 64))) {}

  Index count() const { return count_; }

  /// Calls visit(block, lane, worker) for every block.
  template <typename Visit>
  void run(const Visit& visit) const {
    parallelFor(count_, [&](Index lane, int worker) {
      for (Index block = blocks_ * lane / count_; block < blocks_ * (lane + 1) / count_; ++block) {
        checkInterrupt();
        visit(block, lane, worker);
      }
    });
  }

 private:
  Index blocks_, count_;
};

}  // namespace merkit::detail
