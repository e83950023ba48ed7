#pragma once

#include <algorithm>
#include <vector>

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

  /// Calls add(block, sum, worker) for every block, with its lane's copy of `zero`, and returns their total.
  template <typename Sum, typename Add>
  Sum sum(Sum zero, const Add& add) const {
    std::vector<Sum> others(count_ - 1, zero);
    run([&](Index block, Index lane, int worker) {
      add(block, lane == 0 ? zero : others[lane - 1], worker);
    });
    for (const Sum& other : others) zero += other;
    return zero;
  }

 private:
  Index blocks_, count_;
};

}  // namespace merkit::detail
