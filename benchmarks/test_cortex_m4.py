"""Flash, RAM and instructions a step on an emulated Cortex-M4. They do not depend on this machine's load."""

import numpy as np
import pytest

from safedmd.protocol.signals import highs, lows
from safedmd.runtime import Controller
from support.board import Board, fly, needs_board
from support.kinds import KINDS


@needs_board
@pytest.mark.parametrize("precision", ["float", "double"])
@pytest.mark.parametrize("name", KINDS)
def test_cortex_m4(tmp_path, figure, name, precision):
    with Board(KINDS[name].make(), tmp_path, single=precision == "float") as board:
        measurements, inputs, _ = fly(board, KINDS[name])
    file = KINDS[name].make()
    error = np.abs((inputs - fly(Controller(file), KINDS[name])[1]) / (highs(file.inputs) - lows(file.inputs))).max()
    assert measurements[-1] == pytest.approx(KINDS[name].end, abs=0.02)
    sizes = f"flash {board.flash} B, RAM {board.ram + board.stack} B"
    detail = f"median {np.median(board.instructions):.0f}; {sizes}; differs by {error:.0e}"
    figure(f"most instructions a step, {name} in {precision}", max(board.instructions), "", detail=detail)
