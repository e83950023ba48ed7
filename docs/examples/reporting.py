"""The command line and the output files of the simulation studies of the residual tests."""

import argparse
from pathlib import Path


def arguments(description, nsim):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="where to write the tables")
    parser.add_argument("--nsim", type=int, default=nsim, help="the number of simulated data sets")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    return options


def save_table(options, name, table, digits=4):
    table.to_csv(options.folder / f"{name}.csv")
    print(f"\n{name}\n{table.round(digits).to_string()}")
