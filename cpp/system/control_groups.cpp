#include "system/control_groups.hpp"

#include <algorithm>
#include <fstream>

namespace merkit::detail {
namespace {

/// No limit is written as "max" or -1, or by the lack of the file, and each of those reads as 0 or less.
void tightenTo(const std::string& folder, GroupLimits& limits) {
  double quota = 0, period = 0, bytes = 0;
  std::ifstream(folder + "/cpu.max") >> quota >> period;
  std::ifstream(folder + "/cpu.cfs_quota_us") >> quota;
  std::ifstream(folder + "/cpu.cfs_period_us") >> period;
  std::ifstream(folder + "/memory.max") >> bytes;
  std::ifstream(folder + "/memory.limit_in_bytes") >> bytes;
  if (quota > 0 && period > 0) limits.processors = std::min(limits.processors, quota / period);
  if (bytes > 0) limits.bytes = std::min(limits.bytes, bytes);
}

}  // namespace

GroupLimits readGroupLimits(const std::string& membership, const std::string& mount) {
  GroupLimits limits;
  std::ifstream lines(membership);
  std::string number, controllers, path;
  while (std::getline(lines, number, ':') && std::getline(lines, controllers, ':') &&
         std::getline(lines, path)) {
    // A container may see its own group as the root, so every folder on the way up is tried.
    for (size_t end = path.size(); end != std::string::npos;
         end = end == 0 ? std::string::npos : path.rfind('/', end - 1)) {
      tightenTo(concat(mount, '/', controllers, path.substr(0, end)), limits);
    }
  }
  return limits;
}

}  // namespace merkit::detail
