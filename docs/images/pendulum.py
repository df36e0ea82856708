"""Draws the README's picture, pendulum.png, beside this file."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from safedmd.designer import design
from safedmd.designer.report import plot_region, plot_response
from safedmd.examples import example_path

pendulum = design(example_path("pendulum"))
figure = Figure((9, 3.7), layout="constrained")
axes = figure.subplot_mosaic([["region", "V"], ["region", "torque"]])
plot_region(axes["region"], pendulum)
plot_response(axes["V"], pendulum).set_xlabel("")
plot_response(axes["torque"], pendulum, signal="torque").legend().remove()
axes["region"].legend().remove()
figure.legend(*axes["region"].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)

buffer = io.BytesIO()
figure.savefig(buffer, format="png", dpi=150)
picture = Image.open(buffer).convert("RGB").quantize(128)  # a palette makes it a third of the size
picture.save(Path(__file__).with_suffix(".png"), optimize=True)
