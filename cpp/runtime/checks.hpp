// Checks of arguments, with messages that name the bad value.
#pragma once

#include <initializer_list>
#include <limits>
#include <string>
#include <string_view>
#include <type_traits>
#include <variant>

#include "merkit/types.hpp"
#include "system/compiler.hpp"

namespace merkit::detail {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kPi = 3.14159265358979323846;

/// A piece of a message. One type for all of them keeps the hundreds of checks cheap to compile.
using Part = std::variant<std::string_view, char, long long, double>;

template <typename Value>
Part partOf(const Value& value) {
  if constexpr (std::is_floating_point_v<Value> || std::is_same_v<Value, char>) {
    return value;
  } else if constexpr (std::is_integral_v<Value>) {
    return static_cast<long long>(value);
  } else {
    return std::string_view(value);
  }
}

std::string join(std::initializer_list<Part> parts);
[[noreturn]] MERKIT_COLD void refuse(std::initializer_list<Part> message);

template <typename... Parts>
std::string concat(const Parts&... parts) {
  return join({partOf(parts)...});
}

template <typename... Parts>
MERKIT_INLINE void require(bool holds, const Parts&... message) {
  if (!holds) refuse({partOf(message)...});
}

void requireLength(Index length, Index expected, const char* what);
/// Likewise, and every value must be finite.
void requireVector(const VectorView& values, Index expected, const char* what);

/// Refuses work whose arrays alone would exceed the machine's memory, before the system kills the process.
void requireMemory(double doubles, const char* what);

}  // namespace merkit::detail
