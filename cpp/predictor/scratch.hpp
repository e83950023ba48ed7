#pragma once

#include <array>

#include "linalg/matrix_stack.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {

/// An array that only grows, and whose contents last until the next request.
class Buffer {
 public:
  double* take(Index size) {
    if (values_.size() < size) values_.resize(size);
    return values_.data();
  }
  Index capacity() const { return values_.size(); }

 private:
  Vector values_;
};

/// Room for one thread's temporaries, which stays in its cache from block to block.
struct alignas(64) Scratch {
  Index capacity() const;

  // For PredictorBlock.
  Buffer spherical, effects, column, scaledCoupling;
  // For the RandomSystem that it calls.
  Buffer values;
  MatrixStack blocks, product, halfProduct;
  Matrix entries;
};

/// A predictor owns its threads' scratch, so that the memory goes when the model does. Only one small
/// Scratch is handed on to the next predictor, since a short fit would spend a tenth of its time on fresh
/// pages.
class ThreadScratch {
 public:
  ThreadScratch();
  ~ThreadScratch();
  ThreadScratch(const ThreadScratch&) = delete;
  ThreadScratch& operator=(const ThreadScratch&) = delete;

  Scratch& local() { return byWorker_[currentWorker()]; }

 private:
  std::array<Scratch, kMaxThreads> byWorker_;
};

}  // namespace merkit::detail
