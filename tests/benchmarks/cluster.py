"""The memory and time of one logistic fit over a cluster, as the rows grow.

    python tests/benchmarks/cluster.py [ROWS ...]

Each size gets Parquet files in a temporary folder, a cluster of two workers on the loopback interface, and a
client in a process of its own, apart from the scheduler. The first size is also fitted in one process. It
reads peak memory from /proc, and so needs Linux.
"""

import json
import logging
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

FORMULA = "y ~ scale(x) + z + f + (1 | g)"
SIZES = 2_000_000, 20_000_000
PARTITION_ROWS, GROUP_ROWS = 500_000, 20


def write(folder, rows):
    """Every file has rows of every group, so all of them must be shuffled."""
    rng = np.random.default_rng(1)
    effects = 0.8 * rng.normal(size=rows // GROUP_ROWS)
    for number in range(rows // PARTITION_ROWS):
        g, f = rng.integers(len(effects), size=PARTITION_ROWS), rng.integers(4, size=PARTITION_ROWS)
        x, z = rng.normal(size=(2, PARTITION_ROWS))
        y = rng.logistic(size=PARTITION_ROWS) < -0.5 + 0.5 * x - 0.3 * z + 0.2 * f + effects[g]
        frame = {
            "y": y.astype(np.int8),
            "x": x,
            "z": z,
            "f": pd.Categorical.from_codes(f, list("abcd")),
            "g": g,
        }
        pd.DataFrame(frame).to_parquet(folder / f"{number:04}.parquet")


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def measured(fit):
    estimates = {"estimates": fit.tidy()["estimate"].tolist(), "logLik": fit.logLik()}
    return {"converged": fit.converged, "peak MB": peak_megabytes(), **estimates}


def as_client(folder, address):
    import dask.dataframe as dd
    import merkit as mk
    from distributed import Client
    from merkit.distributed.criterion import Sum

    total, rounds = Sum._total, []

    def timed(self, points):
        start, result = time.perf_counter(), total(self, points)
        rounds.append((len(points), time.perf_counter() - start))
        return result

    Sum._total = timed
    with Client(address) as client:
        data, before = dd.read_parquet(folder), peak_megabytes()
        start, busy = time.perf_counter(), sum(client.run(time.process_time).values())
        fit = mk.glmer(FORMULA, data, "binomial", control=mk.glmerControl(progress=False))
        return {
            "seconds": time.perf_counter() - start,
            "seconds in the search": sum(seconds for _, seconds in rounds),
            "rounds": len(rounds),
            "points": sum(count for count, _ in rounds),
            "workers' CPU seconds": sum(client.run(time.process_time).values()) - busy,
            "workers' peak MB": sum(client.run(peak_megabytes).values()),
            "MB before": before,
            **measured(fit),
        }


def in_one_process(folder):
    import merkit as mk

    data, start = pd.read_parquet(folder), time.process_time()
    fit = mk.glmer(FORMULA, data, "binomial", control=mk.glmerControl(threads=1, progress=False))
    return {"CPU seconds": time.process_time() - start, **measured(fit)}


def apart(*arguments):
    command = [sys.executable, __file__, "--apart", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main(sizes):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder), rows)
            with LocalCluster(
                n_workers=2, threads_per_worker=1, silence_logs=logging.ERROR, **options
            ) as cluster:
                spread = apart(folder, cluster.scheduler_address)
            print(f"{rows:,} rows over a cluster: {spread}", flush=True)
            if rows == sizes[0]:
                local = apart(folder)
                gap = np.abs(np.subtract(spread["estimates"], local["estimates"])).max()
                print(f"{rows:,} rows in one process: {local}\nlargest difference: {gap:.1e}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--apart"]:
        print(json.dumps((as_client if len(sys.argv) > 3 else in_one_process)(*sys.argv[2:])))
    else:
        main([int(float(size)) for size in sys.argv[1:]] or SIZES)
