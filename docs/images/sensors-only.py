"""Draws the README's picture, sensors-only.png, beside this file."""

import io
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from safedmd.designer import Problem, design
from safedmd.designer.report import plot_run
from safedmd.examples import example_path
from safedmd.runtime import Controller

problem = Problem.load(example_path("sensors-only"))
result = design(problem)
with tempfile.TemporaryDirectory() as folder:
    steps, log = Path(folder, "steps.csv"), Path(folder, "run.log")
    steps.write_text("time,arm\n0,0\n1,0.5\n4,-0.5\n")
    rig = problem.rig(x0={"arm": 0})
    rig.run(Controller(result.controller), duration=8, lockstep=True, reference=steps, log=log)
    figure = Figure((9, 3.7), layout="constrained")
    axes = figure.subplot_mosaic([["arm"], ["tilt"], ["volts"]], sharex=True, height_ratios=[2, 1, 1])
    for name, axis in axes.items():
        plot_run(axis, log, signal=name)
axes["tilt"].legend().remove()
for name in ("arm", "tilt"):
    axes[name].set_xlabel("")

buffer = io.BytesIO()
figure.savefig(buffer, format="png", dpi=150)
picture = Image.open(buffer).convert("RGB").quantize(128)  # a palette makes it a third of the size
picture.save(Path(__file__).with_suffix(".png"), optimize=True)
