// The instructions that the processor has and the operating system allows.
#pragma once

namespace merkit::detail {

/// AVX2, with FMA and both sets of bit instructions, which compilers use along with it.
bool processorHasAvx2();
/// Those, and AVX-512's sets F, CD, BW, DQ and VL.
bool processorHasAvx512();

}  // namespace merkit::detail
