"""The rules of pyproject.toml for imports: they hold, and they catch what they are meant to."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCE = ROOT / "python" / "merkit"
LINT = "from importlinter.cli import lint_imports_command as main; main()"


def lint(folder):
    command = [sys.executable, "-c", LINT, "--no-cache", "--config", str(ROOT / "pyproject.toml")]
    # Without site's hooks an editable install cannot redirect the package to its own source.
    path = os.pathsep.join([str(folder), *sys.path])
    environment = {**os.environ, "PYTHONPATH": path}
    return subprocess.run(
        [command[0], "-S", *command[1:]], cwd=folder, env=environment, capture_output=True, text=True
    )


def test_the_layers_hold():
    done = lint(SOURCE.parent)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("module", "imported"),
    [("fit/record.py", "merkit.inference.prediction"), ("model/arguments.py", "merkit.model.problem")],
)
def test_an_import_upwards_or_in_a_circle_is_caught_even_inside_a_function(tmp_path, module, imported):
    shutil.copytree(SOURCE, tmp_path / "merkit", ignore=shutil.ignore_patterns("*.so", "*.gz", "__pycache__"))
    with (tmp_path / "merkit" / module).open("a") as file:
        file.write(f"\n\ndef late():\n    import {imported}\n")
    done = lint(tmp_path)
    assert done.returncode == 1 and "BROKEN" in done.stdout, done.stdout + done.stderr


def test_no_module_takes_a_public_name_from_the_top_of_the_package():
    taken = {
        alias.name
        for path in SOURCE.rglob("*.py")
        if path != SOURCE / "__init__.py"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module == "merkit"
        for alias in node.names
    }
    assert taken == {"_core", "storage"}
