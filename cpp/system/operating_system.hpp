// All that the library asks of the operating system.
#pragma once

#include <cstddef>

namespace merkit::detail {

/// The processors that this process may use. A quota can make that a fraction.
double availableProcessors();
/// The bytes of memory that the machine or the process's container has, or 0 if that is unknown.
double availableMemory();

/// Asks for huge pages under a large array that has not been touched yet: faulting in small ones takes longer
/// than filling them.
void adviseHugePages(void* data, std::size_t bytes);

/// Has these called around every later fork, where the system has forks. Any may be null.
void watchForks(void (*before)(), void (*inParent)(), void (*inChild)());

}  // namespace merkit::detail
