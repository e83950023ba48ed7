#include "system/library_threads.hpp"

#include <mutex>

#include "system/operating_system.hpp"

#if defined(MERKIT_HAS_ACCELERATE)
#include <dlfcn.h>
#endif

extern "C" {
#if defined(MERKIT_HAS_OPENBLAS)
int openblas_get_num_threads();
void openblas_set_num_threads(int threads);
char* openblas_get_config();
#elif defined(MERKIT_HAS_MKL)
int MKL_Set_Num_Threads_Local(int threads);
#endif
#if defined(__ELF__)
// Weak, so that they are null where CHOLMOD was built without OpenMP.
__attribute__((weak)) int omp_get_max_active_levels();
__attribute__((weak)) void omp_set_max_active_levels(int levels);
#endif
}

namespace merkit::detail {
namespace {

thread_local int ownHolds = 0;

#if defined(MERKIT_HAS_OPENBLAS)
/// Counts the threads that are computing. OpenBLAS's setting belongs to the whole process, so the first of
/// them saves it and the last restores it.
class SharedSetting {
 public:
  /// Never destroyed, since a thread may be computing at exit.
  static SharedSetting& instance() {
    static auto* const setting = new SharedSetting;
    return *setting;
  }

  void hold() {
    const std::lock_guard lock(mutex_);
    if (holders_++ > 0) return;
    before_ = openblas_get_num_threads();
    if (before_ > 1) openblas_set_num_threads(1);
  }

  void release() {
    const std::lock_guard lock(mutex_);
    dropTo(holders_ - 1);
  }

 private:
  SharedSetting() {
    const auto inChild = [] {  // where the other holders do not exist
      instance().dropTo(ownHolds > 0 ? 1 : 0);
      instance().mutex_.unlock();
    };
    watchForks([] { instance().mutex_.lock(); }, [] { instance().mutex_.unlock(); }, inChild);
  }

  void dropTo(int holders) {
    if (holders == 0 && holders_ > 0 && before_ > 1) openblas_set_num_threads(before_);
    holders_ = holders;
  }

  std::mutex mutex_;
  int holders_ = 0, before_ = 1;
};
#else
struct SharedSetting {
  static SharedSetting instance() { return {}; }
  void hold() {}
  void release() {}
};
#endif

/// MKL and Accelerate have a setting for each thread. To both, 1 means no further threads.
constexpr int kOneThread = 1;
thread_local int ownSettingBefore = 0;

/// Returns the setting that it replaces.
int exchangeOwnSetting([[maybe_unused]] int setting) {
#if defined(MERKIT_HAS_MKL)
  return MKL_Set_Num_Threads_Local(setting);
#elif defined(MERKIT_HAS_ACCELERATE)
  // These came with macOS 15. Before it there is only the variable VECLIB_MAXIMUM_THREADS.
  static const auto get = reinterpret_cast<int (*)()>(dlsym(RTLD_DEFAULT, "BLASGetThreading"));
  static const auto set = reinterpret_cast<int (*)(int)>(dlsym(RTLD_DEFAULT, "BLASSetThreading"));
  if (get == nullptr || set == nullptr) return 0;
  const int before = get();
  set(setting);
  return before;
#else
  return 0;
#endif
}

/// Likewise.
int exchangeOpenMpLevels([[maybe_unused]] int levels) {
#if defined(__ELF__)
  if (omp_set_max_active_levels != nullptr) {
    const int before = omp_get_max_active_levels();
    omp_set_max_active_levels(levels);
    return before;
  }
#endif
  return 0;
}

}  // namespace

std::string blasName() {
#if defined(MERKIT_HAS_OPENBLAS)
  return openblas_get_config();
#elif defined(MERKIT_HAS_MKL)
  return "MKL";
#elif defined(MERKIT_HAS_ACCELERATE)
  return "Accelerate";
#elif defined(MERKIT_HAS_BLAS)
  return "the system's BLAS";
#else
  return "Eigen";
#endif
}

void holdBlasThreads() {
  if (ownHolds++ > 0) return;
  SharedSetting::instance().hold();
  ownSettingBefore = exchangeOwnSetting(kOneThread);
}

void releaseBlasThreads() {
  if (--ownHolds > 0) return;
  exchangeOwnSetting(ownSettingBefore);
  SharedSetting::instance().release();
}

void holdWorkersBlasThreads() { exchangeOwnSetting(kOneThread); }

WithoutOpenMp::WithoutOpenMp() : before_(exchangeOpenMpLevels(0)) {}
WithoutOpenMp::~WithoutOpenMp() { exchangeOpenMpLevels(before_); }

}  // namespace merkit::detail
