"""EDMDc with LQR, the paper's baseline (section 5.1): a linear surrogate, no error bound, and no certificate."""

import numpy as np
from scipy.linalg import solve_discrete_are

from safedmd.designer.model.surrogate import Regression
from safedmd.designer.problem.settings import Settings
from safedmd.designer.synthesis.formulation import draft_controller
from safedmd.protocol.errors import CertificationError
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.problem_file import ProblemFile


def design_lqr(problem: ProblemFile, settings: Settings, regression: Regression) -> ControllerFile:
    surrogate = regression.solve_linear()
    A, B = surrogate.A, surrogate.B_0
    size, m = B.shape
    R = settings.input_weight * np.eye(m)
    try:
        cost = solve_discrete_are(A, B, settings.state_weight * np.eye(size), R)
    except (np.linalg.LinAlgError, ValueError):
        raise CertificationError(
            "the Riccati equation has no solution: the linear surrogate is unstabilisable; change the dictionary, "
            "or add an input",
            {"cause": "unstabilisable"},
        ) from None
    K = -np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A).astype(float)
    return draft_controller(problem, "lqr", regression.dictionary, K, np.zeros((m, m * size)), None)
