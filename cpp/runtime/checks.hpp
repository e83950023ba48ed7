// Checks of arguments, with messages that name the bad value.
#pragma once

#include <limits>
#include <sstream>
#include <string>

#include "merkit/types.hpp"

namespace merkit::detail {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kPi = 3.14159265358979323846;

template <typename... Parts>
std::string concat(const Parts&... parts) {
  std::ostringstream text;
  (text << ... << parts);
  return text.str();
}

template <typename... Parts>
void require(bool holds, const Parts&... message) {
  if (!holds) throw InputError(concat(message...));
}

inline void requireLength(Index length, Index expected, const char* what) {
  require(length == expected, what, " has ", length, " entries, but ", expected, " are needed");
}

inline void requireVector(const VectorView& values, Index expected, const char* what) {
  requireLength(values.size(), expected, what);
  require(values.allFinite(), what, " holds a value that is not finite");
}

/// Refuses work whose arrays alone would exceed the machine's memory, before the system kills the process.
void requireMemory(double doubles, const char* what);

}  // namespace merkit::detail
