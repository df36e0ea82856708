"""Two plants whose nonlinearity is not in `auto`'s library, each designed with `auto` and with a network."""

import math

from safedmd.designer import Problem, design

# A car at 25 m/s, steered by a yaw moment from its brakes. Its tyres lose grip beyond their peak slip angle.
FRONT, REAR = "8000*sin(1.5*atan(12*(-slip - 0.052*yaw)))", "7000*sin(1.5*atan(9*(-slip + 0.052*yaw)))"
SKID = Problem(
    name="skid",
    dt=0.01,
    states={"slip": (-0.3, 0.3), "yaw": (-1, 1)},
    inputs={"moment": (-8000, 8000)},
    plant={"dynamics": {"slip": f"({FRONT} + {REAR})/37500 - yaw", "yaw": f"(1.3*({FRONT} - {REAR}) + moment)/2500"}},
)

# A cooled tank with an exothermic reaction, at its unstable middle temperature. Time is in minutes.
RATE, HELD = "7.2e10*exp(-8750/T)*c", 1 / (1 + 7.2e10 * math.exp(-25))
REACTOR = Problem(
    name="reactor",
    dt=0.002,
    states={"c": (0, 1), "T": (310, 390)},
    inputs={"cooling": (-3100, 2900)},
    setpoint={"c": HELD, "T": 350, "cooling": -209.2 * (1 - HELD)},
    plant={"dynamics": {"c": f"1 - c - {RATE}", "T": f"350 - T + 209.2*{RATE} + cooling"}},
)

if __name__ == "__main__":
    for problem in (SKID, REACTOR):
        for dictionary in ({"observables": "auto"}, {"network": {"hidden": 16}}):
            facts = design(problem.replace(dictionary=dictionary)).summary()
            print(facts["name"], dictionary, facts["grade"], f"volume {facts['volume']:.3g}")
