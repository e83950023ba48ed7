#pragma once

#include <string>

#include "runtime/checks.hpp"

namespace merkit::detail {

/// What a container or a batch system allows this process: infinite where it sets no limit.
struct GroupLimits {
  double processors = kInfinity, bytes = kInfinity;
};

/// The tightest limits of the process's control groups and their ancestors, in version 1 or 2. `membership`
/// is the file that lists those groups, and `mount` is the folder that holds them.
GroupLimits readGroupLimits(const std::string& membership = "/proc/self/cgroup",
                            const std::string& mount = "/sys/fs/cgroup");

}  // namespace merkit::detail
