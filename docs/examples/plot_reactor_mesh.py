"""
A hot spot on a finite-element mesh
===================================

Heat spreads over an L-shaped plate with cold edges, drifts with a flow, and feeds a reaction that
makes more heat. The conductivity and the reaction rate are uncertain, so we model six plates,
several of which are unstable. One gain for two coolers must stabilize them all. scikit-fem
assembles the matrices; :doc:`/meshes` explains the calls.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse.linalg
import skfem
from skfem.models.poisson import laplace, mass

import ensemble_ctrl as ec

mesh = skfem.MeshTri.init_lshaped().refined(5)
space = skfem.Basis(mesh, skfem.ElementTriP1())
inner = space.complement_dofs(space.get_dofs())  # the cold edges are no states


@skfem.BilinearForm
def drift(u, v, _):
    return u.grad[0] * v


E, S, V = (form.assemble(space)[inner][:, inner] for form in (mass, laplace, drift))
coolers = np.array([[-0.5, 0.4], [0.4, -0.5]])
distances = np.linalg.norm(mesh.p[:, inner].T[:, None] - coolers, axis=2)
B = E @ (5.0 * (distances < 0.2))

plates = [(k, r) for k in (0.08, 0.1, 0.12) for r in (0.8, 1.3)]
A = [-k * S - 0.1 * V + r * E for k, r in plates]
big = ec.SparseEnsemble(A, B, E=E, parameters=plates)
print(big)
print("unstable without control:", big.evaluate(0).unstable)

# %%
# The paper's gain is computed on reduced models, and checked on the full finite-element models.

design = big.ensemble_lqr(Q=1, R=0.1)
print(design)

# %%
# Each cooler's input is minus a weighted integral of the temperature over the plate. The weighting
# functions, drawn here, are the columns of ``E^-1 K'``.


def draw(ax, values, limit):
    field = np.zeros(space.N)
    field[inner] = values
    ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return ax.tripcolor(*mesh.p, mesh.t.T, field, shading="gouraud", **colours)


functions = scipy.sparse.linalg.spsolve(E.tocsc(), design.K.T)
figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
for index, ax in enumerate(axes):
    picture = draw(ax, functions[:, index], np.abs(functions).max())
    ax.add_patch(plt.Circle(coolers[index], 0.2, fill=False))
    ax.set_title(f"gain of cooler {index}")
figure.colorbar(picture, ax=axes, shrink=0.8)
plt.show()

# %%
# Simulate the full models by implicit Euler steps, with the input held over each step.

step, times = 0.01, np.linspace(0, 5, 501)


def simulate(A, K):
    solve = scipy.sparse.linalg.factorized((E - step * A).tocsc())
    x, sizes = np.ones(len(inner)), []
    for _ in times:
        sizes.append(np.sqrt(x @ E @ x))
        x = solve(E @ x - step * B @ (K @ x))
    return sizes


figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for member, (k, r) in zip(A, plates):
    (line,) = ax.semilogy(
        times, simulate(member, design.K), label=f"k = {k}, r = {r}"
    )
    ax.semilogy(times, simulate(member, 0 * design.K), ":", color=line.get_color())
ax.set(
    xlabel="time",
    ylabel="size of the temperature",
    title="With the gain, and without (dotted)",
)
figure.legend(loc="outside right center")
plt.show()
