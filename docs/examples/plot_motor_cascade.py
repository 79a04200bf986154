"""
A motor cascade with a notch and feedforward
============================================

A motor turns a load through a flexible shaft. The load's inertia lies between two and four times
the motor's, which moves the shaft's resonance from 212 to 194 rad/s. A position loop gives the set
point of a speed loop. A notch keeps the resonance out of the torque, and the load torque is
measured and fed forward.
"""

import control as ct
import matplotlib.pyplot as plt

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals


def drive(inertia):
    """The states are the motor's angle and speed, the load's, and the torque."""
    motor, k, c, lag = 0.002, 60, 0.01, 1 / 300
    A = [
        [0, 1, 0, 0, 0],
        [-k / motor, -c / motor, k / motor, c / motor, 1 / motor],
        [0, 0, 0, 1, 0],
        [k / inertia, c / inertia, -k / inertia, -c / inertia, 0],
        [0, 0, 0, 0, -1 / lag],
    ]
    B = [[0, 0], [0, 0], [0, 0], [0, -1 / inertia], [1 / lag, 0]]
    C = [[0, 0, 1, 0, 0], [0, 0, 0, 1, 0]]
    return ct.ss(A, B, C, 0, inputs=["torque", "load"], outputs=["position", "speed"])


def notch(frequency, depth, width):
    damping = 2 * width * frequency
    return ct.tf([1, depth * damping, frequency**2], [1, damping, frequency**2])


# %%
# The block diagram is a list of blocks, which are connected by the names of their signals.

shape = {
    "frequency": blocks.Free(low=100, high=400),
    "depth": blocks.Free(low=0, high=1),
    "width": blocks.Free(low=0.1, high=1),
}
controller = [
    blocks.PID(
        "position", "speed_ref", reference="r", kind="p", name="position loop"
    ),
    blocks.PID(
        "speed", "demand", reference="speed_ref", kind="pi", name="speed loop"
    ),
    blocks.Custom(notch, "demand", "feedback", shape, name="notch"),
    blocks.Gain("load", "forward", name="feedforward"),
    ct.summing_junction(["feedback", "forward"], "torque"),
]

# %%
# The position should follow its set point closely, and a load step of 1 N m may move it by at most
# 0.02 rad. The speed loop must also keep its margin while the position loop is open, as it is
# during commissioning; ``opening`` states this.

design = ec.tune(
    drive,
    controller,
    minimize=goals.Step("r", "position", iae=0.1, name="tracking"),
    subject_to=[
        goals.Step("r", "position", overshoot=2, name="overshoot"),
        goals.Step("load", "position", target=0, peak=0.02, name="load"),
        goals.LoopMargins("torque", sensitivity=1.6, name="both loops"),
        goals.LoopMargins(
            "speed", sensitivity=1.5, opening="speed_ref", name="speed loop"
        ),
        goals.Poles(damping=0.02, decay_rate=3, name="poles"),
    ],
    ranges={"inertia": (0.004, 0.008)},
)
print(design)

# %%

ec.plot_goals(design)
plt.show()

# %%
# ``design.export("servo.h", dt=5e-4, output_limits=(-2, 2))`` writes all the blocks as one C
# function of position, speed, r and load, with anti-windup.
