"""A plot appears once in a notebook, however it is called."""

import json
import subprocess
import sys

CELLS = {
    "fit.plot()": 1,
    "figure = fit.plot()": 1,
    "figure": 1,
    "fit.plot();": 1,
    "for kind in ('fitted', 'qq'): fit.plot(kind)": 2,
    "for kind in ('fitted', 'qq'): display(fit.plot(kind))": 2,
    "fit.plot(); fit.plot_ranef()": 2,
    "fit.plot(); pyplot.show()": 1,
    "_, axes = pyplot.subplots(2); fit.plot(ax=axes[0]); fit.plot('qq', ax=axes[1])": 1,
    "figure = fit.plot(); figure.savefig(io.BytesIO()); figure": 1,
}
# A kernel's shell with the inline backend, less the sockets. It takes a process, as it changes the backend.
SHELL = """
import json, sys
from IPython.core.interactiveshell import InteractiveShell

shell, shown = InteractiveShell.instance(), []
shell.enable_gui = lambda gui=None: None
shell.display_formatter.active_types = shell.display_formatter.format_types
shell.display_pub.publish = lambda data, *_, **__: shown.append(data)
shell.displayhook.write_format_data = lambda data, *_: shown.append(data)
shell.run_cell('''
%matplotlib inline
import io, merkit as mk
from matplotlib import pyplot
fit = mk.lmer("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
''').raise_error()
counts = {}
for cell in json.loads(sys.argv[1]):
    shown.clear()
    shell.run_cell(cell, store_history=True).raise_error()
    counts[cell] = sum("image/png" in data for data in shown)
print("\\n" + json.dumps(counts))
"""


def test_each_plot_is_shown_once(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    command = [sys.executable, "-c", SHELL, json.dumps(list(CELLS))]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(result.stdout.splitlines()[-1]) == CELLS
