"""
A Monte Carlo study with 10,000 members
=======================================

The stiffness and the load of a two-mass drive vary widely. We tune one gain on 10,000 random
drives, the *members* of the family, and validate it on 10,000 others. The nominal gain, for
comparison, is the LQR of the mean plant.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import ensemble_ctrl as ec

scatter = {"stiffness": scipy.stats.triang(0.3, loc=0.4, scale=2), "mass2": (0.5, 2)}


def draw(members, seed):
    model = ec.models.two_mass_spring
    return ec.EnsembleStateSpace.from_ranges(
        model, scatter, members, method="random", seed=seed
    )


training, validation = draw(10_000, seed=0), draw(10_000, seed=1)
Q, R = [0, 100, 0, 0], 1  # the load's position is what counts

with warnings.catch_warnings(action="ignore", category=ec.UnstableMemberWarning):
    designs = {
        "nominal": training.nominal_lqr(Q, R),
        "tuned": training.tune_lqr(Q, R),
    }
table = validation.compare(designs, Q, R)
print(table)

# %%
# The validation plants played no part in the designs, so the number of unstable ones gives a
# statistical bound on the probability of instability.

for name, report in table.items():
    print(f"{name}: below {report.instability_bound(0.95):.2%}, with 95% confidence")

# %%
# The two gains cost about the same on a typical drive, and differ on the worst drives. An unstable
# drive has an infinite cost, so the nominal gain's curve levels off at the fraction that is
# unstable.

_, ax = plt.subplots(layout="constrained")
for name, report in table.items():
    ax.loglog(np.sort(report.cost), np.linspace(1, 1e-4, 10_000), label=name)
ax.set(xlabel="cost", ylabel="share of drives that cost more")
ax.legend()

# %%
# The responses of 1,000 validation drives to an initial displacement of the load:

some, times = validation.select(slice(1000)), np.linspace(0, 20, 300)
_, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, (name, design) in zip(axes, designs.items()):
    ec.plot_state_norm(
        some, design, times, [0, 1, 0, 0], ax=ax, colorbar=ax is axes[1]
    )
    ax.set(title=name, ylim=(1e-6, 1e3))
plt.show()
