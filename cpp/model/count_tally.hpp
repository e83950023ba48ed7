#pragma once

#include <vector>

#include "model/row_terms.hpp"

namespace merkit::detail {

/// Rows with frequency weights, where those of the same small count have been merged into one.
class CountTally {
 public:
  explicit CountTally(const Rows& given) {
    std::vector<Index> places;  // of each small count
    for (Index i = 0; i < given.size; ++i) {
      const double y = given.y[i];
      if (!(given.weights[i] > 0)) continue;
      auto place = static_cast<Index>(y_.size());
      if (y >= 0 && y < kLargeCount && y == static_cast<int>(y)) {
        const auto count = static_cast<size_t>(y);
        if (count >= places.size()) places.resize(count + 1, -1);
        if (places[count] < 0) places[count] = place;
        place = places[count];
      }
      if (place == static_cast<Index>(y_.size())) {
        y_.push_back(y);
        weights_.push_back(0);
      }
      weights_[place] += given.weights[i];
    }
  }

  Rows rows() const { return {static_cast<Index>(y_.size()), y_.data(), weights_.data()}; }

 private:
  static constexpr double kLargeCount = 4096;

  std::vector<double> y_, weights_;
};

}  // namespace merkit::detail
