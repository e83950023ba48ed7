#include "runtime/checks.hpp"

#include <cmath>
#include <sstream>

#include "system/operating_system.hpp"

namespace merkit::detail {

std::string join(std::initializer_list<Part> parts) {
  std::ostringstream text;
  for (const Part& part : parts) std::visit([&](auto value) { text << value; }, part);
  return text.str();
}

void refuse(std::initializer_list<Part> message) { throw InputError(join(message)); }

void requireLength(Index length, Index expected, const char* what) {
  require(length == expected, what, " has ", length, " entries, but ", expected, " are needed");
}

void requireVector(const VectorView& values, Index expected, const char* what) {
  requireLength(values.size(), expected, what);
  require(values.allFinite(), what, " holds a value that is not finite");
}

void requireMemory(double doubles, const char* what) {
  static const double available = availableMemory();
  const double bytes = doubles * sizeof(double);
  require(available <= 0 || bytes < available, what, " would need about ", std::ceil(bytes / 1e9),
          " GB of memory, and this machine has ", std::floor(available / 1e9), " GB; simplify the model");
}

}  // namespace merkit::detail
