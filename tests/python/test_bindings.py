import subprocess
import sys
from pathlib import Path


def test_no_misuse_crashes_the_interpreter():
    command = [sys.executable, "-X", "faulthandler", str(Path(__file__).with_name("bindings_probe.py"))]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert result.returncode == 0, result.stdout[-500:] + result.stderr[-2000:]
