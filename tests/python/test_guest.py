"""merkit leaves its host process as it found it. Each case runs in an interpreter of its own."""

import platform
import subprocess
import sys
import textwrap

import pytest

PRELUDE = """
import os, signal, threading, warnings
import numpy as np
import merkit as mk
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)

def crossed(first, second, rows):
    return {"a": np.arange(rows) % first, "b": rng.integers(second, size=rows), "y": rng.poisson(2, rows)}

class Log(mk.Link):
    def linkfun(self, mu):
        return np.log(mu)

    def linkinv(self, eta):
        return np.exp(eta)
"""


def run(code):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout.split()


@pytest.mark.skipif(sys.platform == "win32", reason="its own handlers last for one signal")
def test_ordering_crossed_factors_leaves_signal_handlers_alone():
    code = """
        signal.signal(signal.SIGTERM, lambda *_: print("handled"))
        mk.mkLmerDevfun(mk.lFormula("y ~ (1 | a) + (1 | b)", crossed(6000, 3000, 24_000)))
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
    """
    assert run(code) == ["handled"] * 2


@pytest.mark.parametrize(
    "arguments",
    [
        "'y ~ (1 | a)', crossed(10, 10, 100), 'poisson'",
        "'y ~ (1 | a)', crossed(5000, 10, 100_000), 'poisson'",
        "'y ~ (1 | a) + (1 | b)', crossed(1500, 1000, 30_000), 'poisson'",
        "'y ~ (1 | a)', crossed(100, 10, 5000), mk.poisson(Log())",
    ],
    ids=["short calls", "the pool", "the BLAS", "a callback"],
)
def test_python_exits_while_a_daemon_thread_computes(arguments):
    code = f"""
        devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula({arguments})))
        start, started = devfun.start(), threading.Event()

        def compute():
            while True:
                devfun(start)
                started.set()
                mk.optimizeGlmer(devfun, start=start)

        class SlowToDie:  # lets the other thread ask for the GIL during the exit
            def __del__(self, sleep=__import__("time").sleep):
                sleep(0.3)

        __import__("sys").modules["slow"] = SlowToDie()
        threading.Thread(target=compute, daemon=True).start()
        print(started.wait())
    """
    assert run(code) == ["True"]


@pytest.mark.skipif(sys.platform != "linux", reason="only there is a fork safe after the BLAS has run")
def test_a_forked_child_does_not_wait_for_a_thread_that_it_lacks():
    code = """
        inside, forked = threading.Event(), threading.Event()

        class Waiting(Log):
            def linkinv(self, eta):
                if threading.current_thread() is not threading.main_thread():
                    inside.set()
                    forked.wait()
                return np.exp(eta)

        parsed = mk.glFormula("y ~ (1 | a)", crossed(10, 10, 100), mk.poisson(Waiting()))
        devfun = mk.mkGlmerDevfun(parsed)
        threading.Thread(target=devfun, args=[[1.0]]).start()
        inside.wait()
        if os.fork() == 0:
            signal.alarm(60)
            try:
                devfun([1.0])
            except mk.FitError as error:
                print("forked" in str(error), np.isfinite(mk.mkGlmerDevfun(parsed)([1.0])), flush=True)
            os._exit(0)
        forked.set()
        os.wait()
    """
    assert run(code) == ["True", "True"]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="asks glibc for the memory in use")
def test_scratch_memory_goes_with_the_model():
    code = """
        import ctypes, gc

        class Usage(ctypes.Structure):
            _fields_ = [("counts", ctypes.c_int * 10)]

        def allocated():
            gc.collect()
            mallinfo = ctypes.CDLL(None).mallinfo
            mallinfo.restype = Usage
            counts = mallinfo().counts
            return counts[4] + counts[7]  # mapped, and in use on the heap

        def evaluate(rows):
            parsed = mk.lFormula("y ~ (1 | a) + (1 | b)", crossed(rows // 10, 100, rows))
            mk.mkLmerDevfun(parsed).value_and_gradient([1.0, 1.0])

        evaluate(5000)
        before = allocated()
        evaluate(500_000)
        print(allocated() - before)
    """
    assert int(run(code)[0]) < 1_000_000  # a quarter of one column of those rows
