"""From a python-control system to a controller, and back again for its margins and step response."""

import control

from safedmd.designer import Problem, design, to_control

motor = control.ss([[0, 1], [0, -2]], [[0], [20]], [[1, 0]], 0)
problem = Problem(
    dt=0.01,
    states={"angle": (-2, 2), "speed": (-10, 10)},
    inputs={"volts": (-5, 5)},
    plant=motor,
    design={"track": ["angle"]},
)
result = design(problem)
systems = to_control(result)
phase_margin = control.margin(systems.loop)[1]
step = control.step_response(systems.closed_loop["angle", "angle_reference"], 20)
print(result.grade, phase_margin, step.outputs[-1])
