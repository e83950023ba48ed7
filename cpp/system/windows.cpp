// Windows, with MSVC or MinGW. Its header defines words such as `near` and `small`, so this file is never
// compiled together with another.
#include <windows.h>

#include <bitset>
#include <thread>

#include "system/operating_system.hpp"

namespace merkit::detail {

double availableProcessors() {
  DWORD_PTR allowed = 0, present = 0;
  // A process that spans several groups of 64 processors has no mask.
  if (GetProcessAffinityMask(GetCurrentProcess(), &allowed, &present) != 0 && allowed != 0)
    return static_cast<double>(std::bitset<64>(allowed).count());
  return std::thread::hardware_concurrency();
}

double availableMemory() {
  MEMORYSTATUSEX status{};
  status.dwLength = sizeof status;
  return GlobalMemoryStatusEx(&status) != 0 ? static_cast<double>(status.ullTotalPhys) : 0;
}

// Large pages need a privilege, and Windows has no fork.
void adviseHugePages(void*, std::size_t) {}
void watchForks(void (*)(), void (*)(), void (*)()) {}

}  // namespace merkit::detail
