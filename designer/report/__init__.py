"""Reports: one self-contained HTML page, and its plots as functions that draw on a matplotlib axis."""

from safedmd.designer.report.plots import (
    plot_prediction,
    plot_region,
    plot_residuals,
    plot_response,
    plot_run,
    plot_timing,
)
from safedmd.designer.report.writing import write_report

__all__ = [
    "plot_prediction",
    "plot_region",
    "plot_residuals",
    "plot_response",
    "plot_run",
    "plot_timing",
    "write_report",
]
