"""Figure 9 of the paper: taboo regions learning the sizes of the basins of Vincent's function."""

import jax
import numpy as np
from matplotlib import pyplot

import rsjax
from rsjax import functional
from rsjax.functional import State
from scripts.common import save

SCALE = 0.25  # of the circles, as in the paper

problem = rsjax.benchmarks.cec2013(7)
config = functional.configure(problem.bounds, budget=problem.budget, method="rs-cmsa-esii")
turning_points = np.exp((np.pi / 2 + 2 * np.pi * np.arange(-2, 4)) / 10)


@jax.jit
def next_restart(state: State) -> State:
    def step(state: State) -> State:
        return functional.tell(
            config, state, jax.vmap(problem.fun)(functional.ask(config, state)[0])
        )

    def going(now: State) -> jax.Array:
        return (now.restarts == state.restarts) & functional.ask(config, now)[1].any()

    return jax.lax.while_loop(going, step, state)


with jax.enable_x64(True):
    states = [functional.init(config, jax.random.key(0))]
    while states[-1].archive.live.sum() < problem.count and len(states) < 1_000:
        states.append(next_restart(states[-1]))
    shown = jax.device_get([states[7], states[25], states[-1]])

figure, axes = pyplot.subplots(1, 4, figsize=(13, 3.5), layout="constrained")
rsjax.plot.landscape(problem.fun, problem.bounds, resolution=400, ax=axes[0]).set_title(
    "Vincent's function"
)
for ax, state in zip(axes[1:], shown, strict=True):
    population = state.solvers["cmsa"].descent.population
    live, size = state.archive.live, SCALE * 9.75 * population.step_size
    ax.plot(*np.meshgrid(turning_points, turning_points), "*", color="C0", markersize=4)
    for centre, distance in zip(
        config.to_box(state.archive.points[live]), state.archive.taboo_distances[live], strict=True
    ):
        ax.add_patch(pyplot.Circle(centre, size * distance, fill=False, color="C3", linewidth=0.8))
    ax.add_patch(
        pyplot.Circle(config.to_box(population.mean[None])[0], size, fill=False, linewidth=2)
    )
    title = f"restart {state.restarts}: {live.sum()} found\n{state.evaluations:,} evaluations"
    ax.set(xlim=problem.bounds[0], ylim=problem.bounds[1], aspect="equal")
    ax.set_title(title, fontsize=10)
save(figure, "figure_9")
