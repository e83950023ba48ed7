import ast
import re
import subprocess
import sys
from pathlib import Path

import merkit as mk
from merkit import _core


def test_no_misuse_crashes_the_interpreter():
    command = [sys.executable, "-X", "faulthandler", str(Path(__file__).with_name("bindings_probe.py"))]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert result.returncode == 0, result.stdout[-500:] + result.stderr[-2000:]


def test_the_stubs_name_what_the_extension_has():
    def declared(body):
        names = (
            node.target.id if isinstance(node, ast.AnnAssign) else getattr(node, "name", "_") for node in body
        )
        return {name for name in names if name[0] != "_"}

    stubs = ast.parse((Path(mk.__file__).parent / "_core.pyi").read_text()).body
    classes = [(getattr(_core, node.name), node.body) for node in stubs if isinstance(node, ast.ClassDef)]
    for owner, body in [(_core, stubs), *classes]:
        assert declared(body) == {name for name in vars(owner) if name[0] != "_"}


def test_every_way_to_build_bounds_the_version_of_pybind11():
    # The bindings replace a private hook of pybind11, which the probe above exercises.
    root = Path(__file__).parents[2]
    (bound,) = re.findall(r"pybind11 3\.0\.\.\.<([\d.]+)", (root / "cpp/bindings/CMakeLists.txt").read_text())
    assert set(re.findall(r'"(pybind11[^"]*)"', (root / "pyproject.toml").read_text())) == {
        f"pybind11>=3.0,<{bound}"
    }
