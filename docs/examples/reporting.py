"""The command line and the output files of the example scripts."""

import argparse
from pathlib import Path

import matplotlib

matplotlib.use("Agg")


def arguments(description, nsim=None, **extra):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="where to write the figures and tables")
    parser.add_argument("--dpi", type=int, default=110, help="the figures' resolution")
    if nsim is not None:
        parser.add_argument("--nsim", type=int, default=nsim, help="the number of simulated data sets")
    for name, explanation in extra.items():
        parser.add_argument(f"--{name}", type=Path, help=explanation)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    return options


def save_figure(options, name, figure):
    from matplotlib import pyplot
    from PIL import Image

    figure.set_dpi(options.dpi)
    figure.canvas.draw()
    image = Image.frombuffer(
        "RGBA", figure.canvas.get_width_height(physical=True), figure.canvas.buffer_rgba()
    )
    # A palette makes the file a third of the size.
    image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(options.folder / f"{name}.png")
    pyplot.close(figure)


def save_table(options, name, table, digits=4):
    table.to_csv(options.folder / f"{name}.csv")
    print(f"\n{name}\n{table.round(digits).to_string()}")
