"""A controller with its certificate, whichever the method."""

from dataclasses import dataclass, replace

from safedmd.designer.proof.lifted import LiftedCertificate
from safedmd.designer.proof.state import StateCertificate
from safedmd.protocol.errors import CertificationError
from safedmd.protocol.files.controller_file import ControllerFile, Lyapunov
from safedmd.protocol.files.tables import Table

Certificate = StateCertificate | LiftedCertificate


@dataclass(frozen=True, eq=False)
class Certified:
    controller: ControllerFile
    certificate: Certificate

    @classmethod
    def read(cls, controller: ControllerFile, source: str = "controller") -> "Certified":
        """As stored in a controller file; `verify` says whether it holds."""
        if controller.lyapunov is None or controller.method == "lqr":
            raise CertificationError(
                f'{source}: an uncertified controller has no certificate to check; design one with method = "state"',
                {"cause": "uncertified"},
            )
        kind = StateCertificate if controller.method == "state" else LiftedCertificate
        return cls(controller, kind.read(Table(controller.certificate, source, "certificate"), controller))

    @property
    def lyapunov(self) -> Lyapunov:
        assert self.controller.lyapunov is not None
        return self.controller.lyapunov

    def verify(self) -> float:
        """The margin of the primal inequality, from the very text that would be written to a file."""
        stored = Certified.read(ControllerFile.loads(self.exported().dumps(), "controller"))
        return stored.certificate.verify(stored.controller)

    def exported(self) -> ControllerFile:
        return replace(self.controller, certificate=self.certificate.to_json())

    def shrunk(self, level: float) -> "Certified":
        """The same law on the smaller region V ≤ level, renamed V ≤ 1."""
        lyapunov = replace(self.lyapunov, P_inverse=self.lyapunov.P_inverse / level)
        return Certified(replace(self.controller, lyapunov=lyapunov), self.certificate.shrunk(level))
