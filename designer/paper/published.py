"""The numbers that the paper reports. The settings of its two examples are in the example problem files."""

SEEDS = 20

# The pendulum's mean tr(P⁻¹) for each c = c_x = c_u, from the data of the paper's last figure.
TRACES = {
    1e-5: 0.4747,
    1e-4: 0.4763,
    2e-4: 0.4798,
    3e-4: 0.4806,
    4e-4: 0.4814,
    5e-4: 0.4800,
    6e-4: 0.4832,
    7e-4: 0.4803,
    8e-4: 0.4824,
    9e-4: 0.4838,
    1e-3: 0.4806,
    2e-3: 0.4815,
    3e-3: 0.4832,
    4e-3: 0.4871,
    5e-3: 0.4899,
    6e-3: 0.4952,
    7e-3: 0.4990,
    8e-3: 0.5121,
    9e-3: 0.5194,
    1e-2: 0.5338,
}
