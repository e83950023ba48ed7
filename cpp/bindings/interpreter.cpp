#include "interpreter.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <map>
#include <thread>

#include "merkit/types.hpp"

namespace merkit::bindings {
namespace {

namespace py = pybind11;

/// How long the exit waits for a computation that cannot be interrupted, such as CHOLMOD's factorization.
constexpr auto kLongestWait = std::chrono::seconds(30);

std::atomic<bool> isExiting{false};
std::atomic<unsigned long> mainThread{0};
std::atomic<int> computations{0};
thread_local int ownComputations = 0;

/// Each reserved object's thread, or no thread if a fork has left that one behind.
std::map<const void*, std::thread::id>& reserved() {
  static auto* objects = new std::map<const void*, std::thread::id>;  // daemon threads outlive statics
  return *objects;
}

/// Only the main thread handles signals, so no other need wait for the GIL here.
void pollInterpreter() {
  if (isExiting) throw FitError("the interpreter is exiting");
  if (PyThread_get_thread_ident() != mainThread) return;
  const WithGil gil;
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

/// Libraries are torn down next, and a thread still inside the BLAS would find its buffers gone.
void stopComputations() {
  isExiting = true;
  const auto deadline = std::chrono::steady_clock::now() + kLongestWait;
  while (computations > ownComputations && std::chrono::steady_clock::now() < deadline)
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
}

void forgetOtherThreads() {
  mainThread = PyThread_get_thread_ident();
  computations = ownComputations;
  for (auto& [object, thread] : reserved()) {
    if (thread != std::this_thread::get_id()) thread = {};
  }
}

}  // namespace

void watchInterpreter() {
  mainThread = py::module_::import("threading").attr("main_thread")().attr("ident").cast<unsigned long>();
  const py::module_ os = py::module_::import("os");
  if (py::hasattr(os, "register_at_fork"))
    os.attr("register_at_fork")(py::arg("after_in_child") = py::cpp_function(forgetOtherThreads));
  Py_AtExit(stopComputations);
}

void sleepUntilExit() {
  computations -= ownComputations;
  for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
}

py::object callPython(const py::object& function, const py::tuple& arguments) {
  PyObject* result = orSleepUntilExit([&] { return PyObject_CallObject(function.ptr(), arguments.ptr()); });
  if (result == nullptr) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

Computation::Computation() : interrupts_(pollInterpreter) {
  ++computations;
  ++ownComputations;
  thread_ = PyEval_SaveThread();
}

Computation::~Computation() {
  --computations;
  --ownComputations;
  orSleepUntilExit([this] { PyEval_RestoreThread(thread_); });
}

Reservation::Reservation(std::vector<const void*> objects) : objects_(std::move(objects)) {
  const auto isTaken = [](const void* object) {
    const auto found = reserved().find(object);
    if (found == reserved().end()) return false;
    if (found->second == std::this_thread::get_id())
      throw FitError("a callback cannot use the predictor, response or criterion that is calling it");
    if (found->second == std::thread::id()) {
      throw FitError(
          "another thread was changing this predictor or response when the process forked, so the child "
          "cannot use it; make a new one");
    }
    return true;
  };
  while (std::any_of(objects_.begin(), objects_.end(), isTaken)) {
    const Computation waiting;
    std::this_thread::sleep_for(std::chrono::microseconds(200));
    pollInterpreter();
  }
  for (const void* object : objects_) reserved()[object] = std::this_thread::get_id();
}

Reservation::~Reservation() {
  for (const void* object : objects_) reserved().erase(object);
}

}  // namespace merkit::bindings
