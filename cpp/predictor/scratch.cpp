#include "predictor/scratch.hpp"

#include <atomic>
#include <memory>
#include <new>
#include <utility>

namespace merkit::detail {
namespace {

constexpr Index kLargestSpare = 1 << 17;  // a megabyte

std::atomic<Scratch*> spareScratch{nullptr};

}  // namespace

Index Scratch::capacity() const {
  return spherical.capacity() + effects.capacity() + column.capacity() + scaledCoupling.capacity() +
         values.capacity() + blocks.capacity() + product.capacity() + halfProduct.capacity() + entries.size();
}

ThreadScratch::ThreadScratch() {
  const std::unique_ptr<Scratch> spare(spareScratch.exchange(nullptr));
  if (spare) byWorker_[0] = std::move(*spare);
}

ThreadScratch::~ThreadScratch() {
  if (byWorker_[0].capacity() == 0 || byWorker_[0].capacity() > kLargestSpare) return;
  delete spareScratch.exchange(new (std::nothrow) Scratch(std::move(byWorker_[0])));
}

}  // namespace merkit::detail
