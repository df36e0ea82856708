"""Draws the README's picture, swing-up.png, beside this file, from a run of `safedmd demo swing-up`."""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from safedmd.designer.report import plot_region, plot_run
from safedmd.protocol.run_log.records import RunLog

with tempfile.TemporaryDirectory() as scratch:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else scratch)  # a demo that has run already, if one is named
    if not (folder / "run.log").exists():
        subprocess.run([sys.executable, "-m", "safedmd.cli", "demo", "swing-up", "-o", folder], check=True)
    controller, log = folder / "controller.json", RunLog.load(folder / "run.log")
    figure = Figure((9, 3.7), layout="constrained")
    axes = figure.subplot_mosaic([["region", "theta"], ["region", "torque"]])
    plot_region(axes["region"], controller).legend().remove()
    for name in ("theta", "torque"):
        plot_run(axes[name], log, controller=controller, signal=name).legend([], []).remove()

for line in list(axes["region"].lines):  # the run alone is clearer
    line.remove()
axes["region"].plot(*log.states.T, color="#12355b", linewidth=1.8, zorder=4, label="the run, from hanging")
axes["region"].plot(*log.states[0], "o", color="#12355b", zorder=4)
axes["theta"].set_xlabel("")
figure.legend(*axes["region"].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)

buffer = io.BytesIO()
figure.savefig(buffer, format="png", dpi=150)
picture = Image.open(buffer).convert("RGB").quantize(128)  # a palette makes it a third of the size
picture.save(Path(__file__).with_suffix(".png"), optimize=True)
