// What compilers spell differently.
#pragma once

#if defined(_MSC_VER) && !defined(__clang__)
#define MERKIT_INLINE __forceinline
#define MERKIT_INLINE_LAMBDA
#define MERKIT_COLD __declspec(noinline)
// Not OpenMP's pragma: under it MSVC reorders arithmetic, which would undo the rounding in vector_math.hpp.
#define MERKIT_SIMD(...) __pragma(loop(ivdep))
#define MERKIT_UNROLL(turns)
#else
#define MERKIT_PRAGMA(...) _Pragma(#__VA_ARGS__)
#define MERKIT_INLINE inline __attribute__((always_inline))
#define MERKIT_INLINE_LAMBDA __attribute__((always_inline))
#define MERKIT_COLD __attribute__((cold, noinline))
/// Before a loop whose turns are independent, but for the OpenMP clauses given.
#define MERKIT_SIMD(...) MERKIT_PRAGMA(omp simd __VA_ARGS__)
#define MERKIT_UNROLL(turns) MERKIT_PRAGMA(GCC unroll turns)
#endif

namespace merkit::detail {

#if defined(__BYTE_ORDER__)
constexpr bool kIsLittleEndian = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;
#else
constexpr bool kIsLittleEndian = true;  // as is all that MSVC compiles for
#endif

}  // namespace merkit::detail
