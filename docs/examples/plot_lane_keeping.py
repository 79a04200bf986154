"""
Lane keeping from 5 to 40 m/s
=============================

A car knows its speed, but not the grip of its tyres. We schedule the steering gain on the speed,
leave the grip uncertain, and change lanes while the car accelerates.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec

# sphinx_gallery_thumbnail_number = 2

MASS, INERTIA, FRONT, REAR, LAG = 1500, 2800, 1.2, 1.5, 0.1
SENSORS = ["offset", "heading", "yaw rate"]


def dynamics(t, x, u, params):
    """The single-track model, with tyres that saturate and a steering lag."""
    (_, heading, yaw_rate, sideways, wheels), (steering, speed) = x, u
    slips = (
        wheels - (sideways + FRONT * yaw_rate) / speed,
        (REAR * yaw_rate - sideways) / speed,
    )
    front, rear = params["grip"] * 8000 * np.tanh(np.multiply([13, 15], slips))
    return [
        speed * np.sin(heading) + sideways * np.cos(heading),
        yaw_rate,
        (FRONT * front - REAR * rear) / INERTIA,
        (front + rear) / MASS - speed * yaw_rate,
        (steering - wheels) / LAG,
    ]


car = ct.nlsys(
    dynamics,
    lambda t, x, u, params: x[:3],
    states=5,
    inputs=["steering", "speed"],
    outputs=SENSORS,
    params={"grip": 1},
)


def straight_ahead(speed, grip):
    linear = ct.linearize(
        car, np.zeros(5), [0, speed], params={"grip": grip}, copy_names=True
    )
    return linear[:, "steering"]


ranges = {"speed": (5, 40), "grip": (0.5, 1.1)}
members = [
    {"speed": v, "grip": g} for v in np.geomspace(5, 40, 6) for g in ranges["grip"]
]
ens = ec.EnsembleStateSpace.from_function(straight_ahead, members)

# %%
# The members, that is the plants to design for, are the car at six speeds and two values of grip.
# The cost is that of recovering from a lateral offset of 1 m, with small initial errors in the
# other states. A heading error moves the car sideways in proportion to its speed, so we schedule
# the gain as K0 + K1 / speed + K2 / speed².

cost = {"Q": [1, 0, 30, 0, 0], "R": 100, "x0": np.diag([1, 1e-3, 1e-3, 1e-2, 1e-5])}
fixed = ens.tune_lqr(**cost, feedback="output")
basis = [1, lambda speed: 1 / speed, lambda speed: speed**-2]
scheduled = ens.scheduled_lqr(**cost, feedback="output", on="speed", basis=basis)
print(scheduled)

# %%
# A search over the whole ranges of speed and grip finds no unstable car between the members.

print(ec.worst_case(straight_ahead, ranges, scheduled, **cost, samples=64))

# %%
# A fixed gain suits only one speed. On a wet road the car then settles slowly at both ends of the
# speed range.

speeds = np.linspace(5, 40, 71)
wet = ec.EnsembleStateSpace.from_function(
    straight_ahead, [{"speed": v, "grip": 0.5} for v in speeds]
)
_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
left.plot(speeds, scheduled.gain(speed=speeds)[:, 0] / fixed.K, label=SENSORS)
left.set(xlabel="speed", ylabel="scheduled gain / fixed gain")
left.legend()
gains = {"fixed": fixed, "scheduled": scheduled}
ec.plot_sweep(
    wet,
    gains,
    quantity="decay_rate",
    training=ens.select(slice(0, None, 2)),
    ax=right,
)

# %%
# Those checks hold the speed constant. Here it rises from 5 to 40 m/s in 40 s, on the nonlinear
# car, and the path to follow jumps by 1 m every 8 s. The scheduled controller has ``speed`` as a
# further input, which ``ct.interconnect`` joins by name.

time = np.linspace(0, 40, 801)
path, speed = 1 - np.minimum(time // 8, 4) % 2, np.interp(time, [0, 40], [5, 40])
error = ct.summing_junction(["offset", "-path"], "error")
figure, axes = plt.subplots(2, sharex=True, layout="constrained")
for colour, (label, design) in zip(("C0", "C1"), gains.items()):
    inputs = ["error", *design.controller().input_labels[1:]]
    controller = design.controller(sign=-1, inputs=inputs)
    loop = ct.interconnect(
        [car, error, controller],
        inputs=["path", "speed"],
        outputs=["offset", "steering"],
    )
    for grip, style in zip(ranges["grip"], ("-", "--")):
        offset, steering = ct.input_output_response(
            loop, time, [path, speed], params={"grip": grip}
        ).outputs
        axes[0].plot(time, offset, style, color=colour, label=f"{label}, grip {grip}")
        axes[1].plot(time, np.degrees(steering), style, color=colour)
axes[0].plot(time, path, color="0.6", linewidth=0.8, zorder=0)
axes[0].secondary_xaxis(
    "top",
    (lambda t: 5 + t * 35 / 40, lambda v: (v - 5) * 40 / 35),
    xlabel="speed (m/s)",
)
axes[0].set(ylabel="offset (m)", xlim=(0, 40))
axes[1].set(xlabel="time (s)", ylabel="steering (degrees)")
figure.legend(loc="outside lower center", ncols=2)
plt.show()
