"""
A reactor under a scheduled PID
===============================

An exothermic reaction runs in a stirred tank, and only its temperature is measured. A PID whose
gains are scheduled on the set point takes over from an operator, and leads the reactor through
temperatures at which it is open-loop unstable.

The model is that of Henson and Seborg (*Nonlinear Process Control*, 1997), in kelvin and minutes.
Here the cooling jacket and the thermometer each have a lag.
"""

import tempfile
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals


def rate(temperature):
    return 7.2e10 * np.exp(-8750 / temperature)


def motion(t, x, u, params=None):
    concentration, temperature, jacket, reading = x
    reaction = rate(temperature) * concentration
    return [
        1 - concentration - reaction,
        350 - temperature + 209.2 * reaction + 2.092 * (jacket - temperature),
        (u[0] - jacket) / 0.05,
        (temperature - reading) / 0.02,
    ]


def thermometer(t, x, u, params):
    return x[3]


def at_rest(temperature):
    """Return the steady states at a temperature. The third is also the input."""
    concentration = 1 / (1 + rate(temperature))
    heating = motion(0, [concentration, *[temperature] * 3], [temperature])[1]
    return [concentration, temperature, temperature - heating / 2.092, temperature]


reactor = ct.nlsys(motion, thermometer, states=4, inputs="coolant", outputs="T")


def linearized(target):
    states = at_rest(target)
    return ct.linearize(reactor, states, states[2], copy_names=True)


# %%
# The design
# ----------
# The members, that is the plants to design for, are the reactor linearized at nine set points. We
# minimize the integrated absolute error after a step disturbance in the coolant temperature. A hot
# reactor is harder to control than a cool one, so the limit on the peak sensitivity rises with the
# set point.

targets = np.linspace(320, 380, 9)
pid = blocks.PID("T", "coolant", reference="r", b=0.3, c=0, Tf=0.02)
load = goals.Step("coolant", "T", target=0, iae=1, name="load")
margin = goals.LoopMargins(
    "coolant", sensitivity=lambda target: 1.4 + 0.4 * (target - 320) / 60
)
design = ec.tune(
    linearized,
    pid.scheduled("target", 2),
    load,
    margin,
    parameters=targets,
    objective="mean",
)
print(design)

# %%
# Between the nine set points, the peak sensitivity exceeds its limit by at most half a percent.

between = ec.check_goals(linearized, design, parameters=np.linspace(320, 380, 61))
print(between.stable, between.values[1].max().round(3))

# %%
# On the nonlinear reactor
# ------------------------
# Given a sampling period and actuator limits, ``controller`` returns a system that computes what
# the exported C header will. python-control connects it only to a plant in discrete time, so we
# integrate the reactor's equations over each period.

dt = 0.005
options = {
    "dt": dt,
    "method": "tustin",
    "output_limits": (270, 330),
    "rate_limits": 200,
}


def one_period(t, x, u, params):
    return scipy.integrate.odeint(motion, x, [0, dt], (u,), tfirst=True)[-1]


sampled = ct.nlsys(
    one_period, thermometer, states=4, inputs="coolant", outputs="T", dt=dt
)
loop = ct.interconnect(
    [sampled, design.controller(sign=-1, manual=True, **options)],
    inputs=["r", "target", "manual", "manual_coolant"],
    outputs=["T", "coolant"],
)

# %%
# The operator sets the coolant by hand for the first minute. The switch to automatic is bumpless,
# because the controller has tracked the operator's value. Above 340 K the set point rises in ramps.
# With steps of 15 K instead, the coolant saturates and the reaction runs away, which only a
# nonlinear simulation can show.

time = np.arange(0, 15, dt)
corners = [2, 2 + dt, 4, 5.5, 7, 8.5, 10, 11, 13, 13 + dt]
set_point = np.interp(
    time, corners, [325, 340, 340, 355, 355, 370, 370, 350, 350, 330]
)
start = at_rest(325)
response = ct.input_output_response(
    loop, time, [set_point, set_point, time < 1, start[2]], [start, 0]
)

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(time, set_point, "k--", label="set point")
top.plot(time, response.outputs[0], label="temperature")
top.axvspan(0, 1, color="0.9", label="manual")
top.set(ylabel="reactor (K)")
top.legend()
bottom.plot(time, response.outputs[1])
bottom.hlines(options["output_limits"], 0, time[-1], "k", ":")
bottom.set(xlabel="time (min)", ylabel="coolant (K)")

# %%
# The same options export the C header. In C, you call ``reactor_track`` during manual mode, in
# place of the inputs ``manual`` and ``manual_coolant``.

with tempfile.TemporaryDirectory() as folder:
    design.export(path := Path(folder, "reactor.h"), **options)
    print(path.read_text().split("*/")[0] + "*/")
