// How computations share the interpreter: its lock, its signals, its forks and its exit.
//
// Before Python 3.14, a daemon thread that asks for the GIL during the exit is ended by pthread_exit. That
// unwinds the stack through destructors that need the GIL in turn, which aborts the process. Here such a
// thread sleeps until the process is gone, as it does in later Pythons.
#pragma once

#include <pybind11/pybind11.h>

#include <exception>
#include <vector>

#include "merkit/runtime.hpp"

namespace merkit::bindings {

/// Registers for forks and the exit. Called once, on import.
void watchInterpreter();

[[noreturn]] void sleepUntilExit();

/// Makes a call that may ask for the GIL, as any Python code may.
template <typename Call>
auto orSleepUntilExit(const Call& call) {
  try {
    return call();
  } catch (...) {
    if (std::current_exception()) throw;  // the end of a thread is no C++ exception
    sleepUntilExit();
  }
}

/// Holds the GIL, on any thread.
class WithGil {
 public:
  WithGil() : state_(orSleepUntilExit(PyGILState_Ensure)) {}
  ~WithGil() { PyGILState_Release(state_); }
  WithGil(const WithGil&) = delete;
  WithGil& operator=(const WithGil&) = delete;

 private:
  PyGILState_STATE state_;
};

/// Calls a Python function. Needs the GIL.
pybind11::object callPython(const pybind11::object& function, const pybind11::tuple& arguments);

/// Lets go of the GIL, and meanwhile answers Ctrl-C and the interpreter's exit.
class Computation {
 public:
  Computation();
  ~Computation();
  Computation(const Computation&) = delete;
  Computation& operator=(const Computation&) = delete;

 private:
  InterruptScope interrupts_;
  PyThreadState* thread_;
};

/// Reserves objects for this thread, which waits for any other that has them. Needs the GIL.
class Reservation {
 public:
  explicit Reservation(std::vector<const void*> objects);
  ~Reservation();
  Reservation(const Reservation&) = delete;
  Reservation& operator=(const Reservation&) = delete;

 private:
  std::vector<const void*> objects_;
};

}  // namespace merkit::bindings
