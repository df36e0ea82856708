"""Linear systems in discrete time: their responses, and feedback."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur

from safedmd.designer.model.recursion import recur
from safedmd.protocol.arrays import Array

Response = NDArray[np.complex128]
FREQUENCIES = np.concatenate([np.geomspace(1e-4, 0.3, 110, endpoint=False), np.linspace(0.3, np.pi, 50)])  # a sample


@dataclass(frozen=True, eq=False)
class System:
    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, frequencies: Array = FREQUENCIES) -> Response:
        """(frequencies, outputs, inputs)."""
        triangle, basis = schur(self.A, output="complex")
        points, x = (
            np.exp(1j * frequencies)[:, None],
            np.tile((basis.conj().T @ self.B)[:, None], (1, len(frequencies), 1)),
        )
        for i in reversed(range(len(x))):
            x[i] = (x[i] + np.tensordot(triangle[i, i + 1 :], x[i + 1 :], 1)) / (points - triangle[i, i])
        return np.asarray(np.tensordot(self.C @ basis, x, 1).transpose(1, 0, 2) + self.D)

    def run(self, inputs: Array) -> Array:
        """The outputs, from rest."""
        return np.asarray(recur(self.A, inputs @ self.B.T) @ self.C.T + inputs @ self.D.T)

    def part(self, outputs: slice, inputs: slice) -> "System":
        return System(self.A, self.B[:, inputs], self.C[outputs], self.D[outputs, inputs])

    def closed_by(self, law: "System") -> "System":
        """With `law` from the last outputs to the last inputs, which must not reach those outputs at once.

        All inputs and outputs stay: the last inputs add to what the law gives.
        """
        m, size = law.D.shape
        seen = np.hstack([self.C[-size:], np.zeros((size, len(law.A))), self.D[-size:]])
        own = np.eye(len(law.A), seen.shape[1], len(self.A))
        inputs = np.eye(self.B.shape[1], seen.shape[1], len(self.A) + len(law.A))
        inputs[-m:] += law.C @ own + law.D @ seen
        x, n = np.eye(len(self.A), seen.shape[1]), len(self.A) + len(law.A)
        following = np.vstack([self.A @ x + self.B @ inputs, law.A @ own + law.B @ seen])
        outputs = self.C @ x + self.D @ inputs
        return System(following[:, :n], following[:, n:], outputs[:, :n], outputs[:, n:])


def closed_response(plant: Response, law: Response) -> Response:
    """The response of `plant.closed_by(law)`, from the responses of the two."""
    m, size = law.shape[1:]
    commands = np.linalg.solve(np.eye(m) - law @ plant[:, -size:, -m:], law @ plant[:, -size:])
    return np.asarray(plant + plant[:, :, -m:] @ commands)


def gains(response: Response) -> Array:
    """The largest singular value at each frequency."""
    if min(response.shape[1:]) == 1:
        return np.asarray(np.linalg.norm(response, axis=(1, 2)))
    return np.asarray(np.sqrt(np.abs(np.linalg.eigvalsh(response.conj().transpose(0, 2, 1) @ response)[:, -1])))
