"""Block diagrams for the tests, and their loops by python-control."""

import functools

import control as ct
import numpy as np

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals

s = ct.tf("s")


def named(system, inputs="u", outputs="y", dt=0):
    system = ct.ss(system, inputs=inputs, outputs=outputs)
    return ct.c2d(system, dt) if dt else system


def mixed(system, seed=0):
    """The same system in states that mix all of its own."""
    T = np.random.default_rng(seed).standard_normal(system.A.shape)
    matrices = T @ system.A @ np.linalg.inv(T), T @ system.B, system.C @ np.linalg.inv(T), system.D
    return ct.ss(*matrices, system.dt, inputs=system.input_labels, outputs=system.output_labels)


def along(parts, inputs, outputs, opening=()):
    """The system from additions at some signals to some signals, by ``ct.interconnect``."""
    driven = [name for part in parts for name in part.output_labels]
    read = [name for part in parts for name in part.input_labels]
    sources = [ct.ss(part, outputs=[f"from_{x}" for x in part.output_labels]) for part in parts]
    sums = [
        ct.summing_junction([f"add_{x}", *[f"from_{x}"] * (x in driven and x not in opening)], x)
        for x in dict.fromkeys(driven + read)
    ]
    return ct.interconnect(
        [*(ct.ss(source, name=f"part{k}") for k, source in enumerate(sources)), *sums],
        inputs=[f"add_{x}" for x in np.ravel(inputs)],
        outputs=[f"from_{x}" if x in opening else str(x) for x in np.ravel(outputs)],
        check_unused=False,
    )


def parts_of(design, plant):
    return [plant, *(block.system() for block in design.report.diagram.blocks)]


def motor(inertia, dt=0):
    """From the torque's set point and a load, to position and speed."""
    A = [[0, 1, 0], [0, 0, 1 / inertia], [0, 0, -20]]
    system = ct.ss(A, [[0, 0], [0, -1 / inertia], [20, 0]], np.eye(2, 3), 0)
    return named(system, ["u", "load"], ["position", "speed"], dt)


def motor_cascade(**inner):
    return [
        blocks.PID("position", "v", reference="r", kind="pi", kp=2, ki=0.5, name="outer"),
        blocks.PID("speed", "u", reference="v", kind="pi", name="inner", **inner),
    ]


@functools.cache
def motor_design(dt=0):
    """A cascade of two PIs, of which the inner one is tuned."""
    return ec.tune(
        [motor(1, dt), motor(1.5, dt)],
        motor_cascade(),
        goals.PeakGain("load", "position"),
        [goals.LoopMargins("speed", sensitivity=1.3, opening="v")],
    )


def cascade_plant(u=1.0, y1=1.0, y2=1.0, speed=1.0):
    """The plant of MathWorks' example of a multi-loop control system, in any units."""
    A = [[-2, 0, 0, 0], [10, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, -1]]
    B, C = [[3 * u], [0], [0], [0]], [[0, 0, 0, y1], [y2, 0, 0, 0]]
    return ct.ss(speed * np.array(A), speed * np.array(B), C, 0, inputs="u", outputs=["y1", "y2"])


def tuned_cascade(plant, speed=1.0):
    outer, inner = 0.2 * speed / s, 2 * speed / s
    return ec.tune(
        plant,
        [
            blocks.PID("y1", "r2", reference="r", Tf=0.1 / speed, name="outer"),
            blocks.PID("y2", "u", reference="r2", kind="pi", name="inner"),
        ],
        [
            goals.PeakGain("y1", "y1", 1 / outer),
            goals.PeakGain("r", "y1", outer),
            goals.PeakGain("y2", "y2", 1 / inner, opening="r2"),
            goals.PeakGain("r2", "y2", inner, opening="r2"),
        ],
    )


def quadrotor_diagram(payloads=(0, 0.6), lags=(0.03, 0.06)):
    """Hovering members from four motors to position and attitude, and the usual cascade."""
    arm, twist = 0.16 * np.array([[-1, 1, 1, -1], [-1, 1, -1, 1]]), [-0.016, -0.016, 0.016, 0.016]
    mixer, sensors = np.vstack([np.ones(4), arm, twist]), ["x", "y", "z", "roll", "pitch", "yaw"]
    motors = [f"motor[{k}]" for k in range(4)]

    def member(payload, lag):
        inertias = np.array([1.4, 0.019, 0.019, 0.034]) + payload * np.array(
            [1, 0.012, 0.012, 4e-3]
        )
        A = np.zeros((16, 16))
        A[0:3, 3:6] = A[6:9, 9:12] = np.eye(3)
        A[3, 7], A[4, 6], A[3:6, 3:6] = 9.81, -9.81, -0.25 / inertias[0] * np.eye(3)
        A[[5, 9, 10, 11], 12:], A[12:, 12:] = mixer / inertias[:, None], -np.eye(4) / lag
        B, C = np.eye(16)[:, 12:] / lag, np.eye(16)[[0, 1, 2, 6, 7, 8]]
        return ct.ss(A, B, C, 0, inputs=motors, outputs=sensors)

    drives = ["pitch_ref", "roll_ref", "thrust", "torque[0]", "torque[1]", "torque[2]"]
    cascade = [
        blocks.PID(y, u, reference=f"{y}_ref", c=0, kind="pd", name=y)
        for y, u in zip(sensors, drives)
    ]
    cascade[2] = blocks.PID("z", "thrust", reference="z_ref", b=None, c=0, name="z")
    cascade.append(ct.ss([], [], [], np.linalg.inv(mixer), inputs=drives[2:], outputs=motors))
    return [member(payload, lag) for payload in payloads for lag in lags], cascade


def acc_plant(k):
    """The two-mass spring of Wie and Bernstein, with a force w on its second mass."""
    masses = ec.models.two_mass_spring(k)
    return named(ct.ss(masses.A, np.c_[masses.B, [0, 0, 0, 1]], [0, 1, 0, 0], 0), ["u", "w"])


def acc_design():
    nominal = {"members": {"k": 1}}
    specification = [
        goals.Impulse("w", "y", settling_time=15, tolerance=0.1, **nominal),
        goals.Impulse("w", "u", peak=1, **nominal),
        goals.LoopMargins("u", gain_margin=2, phase_margin=30, **nominal),
    ]
    controller = blocks.Dynamic("y", "u", 4)
    return ec.tune(acc_plant, controller, (), specification, ranges={"k": (0.5, 2)})


def pair(name):
    return [f"{name}[0]", f"{name}[1]"]


def twice(weight, input, output):
    return ct.ss(ct.append(*[ct.ss(weight)] * 2), inputs=pair(input), outputs=pair(output))


#: The column of Skogestad and Postlethwaite, and its weights around a controller from y to c.
DISTILLATION_GAINS = np.array([[87.8, -86.4], [108.2, -109.6]])
DISTILLATION = ct.ss(-np.eye(2) / 75, np.eye(2), DISTILLATION_GAINS / 75, 0)
WEIGHTS = [
    twice((s + 0.2) / (0.5 * s + 1), "c", "zi"),
    twice((5 * s + 0.5) / (10 * s + 1e-5), "y", "zp"),
    twice(ct.tf(1, 1), "c", "u"),
]
ROBUST_PERFORMANCE = goals.Mu(["u", "y"], ["zi", "zp"], [1, 1, 2])
