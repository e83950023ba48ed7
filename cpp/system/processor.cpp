// The bits are those of Intel's Software Developer's Manual, under CPUID and XGETBV.
#include "system/processor.hpp"

#include <initializer_list>

#if defined(_MSC_VER) && !defined(__clang__)
#include <intrin.h>
#else
#include <cpuid.h>
#endif

namespace merkit::detail {
namespace {

struct Answer {
  unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
};

#if defined(_MSC_VER) && !defined(__clang__)
Answer askProcessor(int leaf) {
  int words[4];
  __cpuidex(words, leaf, 0);
  const auto word = [&](int k) { return static_cast<unsigned>(words[k]); };
  return {word(0), word(1), word(2), word(3)};
}

unsigned savedRegisters() { return static_cast<unsigned>(_xgetbv(0)); }
#else
Answer askProcessor(int leaf) {
  Answer answer;
  __cpuid_count(leaf, 0, answer.eax, answer.ebx, answer.ecx, answer.edx);
  return answer;
}

unsigned savedRegisters() {
  unsigned low = 0, high = 0;
  __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
  return low;
}
#endif

bool hasBits(unsigned word, std::initializer_list<int> bits) {
  unsigned mask = 0;
  for (const int bit : bits) mask |= 1U << bit;
  return (word & mask) == mask;
}

constexpr int kHighestLeaf = 0, kFeatures = 1, kExtendedFeatures = 7;

}  // namespace

bool processorHasAvx2() {
  constexpr int kFma = 12, kXgetbv = 27, kAvx = 28, kBmi1 = 3, kAvx2 = 5, kBmi2 = 8, kXmm = 1, kYmm = 2;
  return askProcessor(kHighestLeaf).eax >= kExtendedFeatures &&
         hasBits(askProcessor(kFeatures).ecx, {kFma, kXgetbv, kAvx}) &&
         hasBits(askProcessor(kExtendedFeatures).ebx, {kBmi1, kAvx2, kBmi2}) &&
         hasBits(savedRegisters(), {kXmm, kYmm});
}

bool processorHasAvx512() {
  constexpr int kF = 16, kDq = 17, kCd = 28, kBw = 30, kVl = 31, kMasks = 5, kLowZmm = 6, kHighZmm = 7;
  return processorHasAvx2() && hasBits(askProcessor(kExtendedFeatures).ebx, {kF, kDq, kCd, kBw, kVl}) &&
         hasBits(savedRegisters(), {kMasks, kLowZmm, kHighZmm});
}

}  // namespace merkit::detail
