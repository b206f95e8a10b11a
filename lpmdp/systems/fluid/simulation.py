"""Simulate a fluid policy on the continuous dynamics, from event to event.

An event is a change of mode, or the surplus reaching a line where the policy may change. Between events the
velocity is constant, and Simpson's rule integrates a linear or quadratic cost exactly.

Policy (14) is followed exactly, sliding included; (17) is (14) with every level at zero. A computed policy
takes the action of the grid node whose lines the surplus last reached, which cannot chatter.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.model import measure_name
from lpmdp.mdp.policy import unavailable
from lpmdp.mdp.states import Floats, Ints
from lpmdp.rules.decisions import left_out
from lpmdp.rules.rule import Rule
from lpmdp.simulation.sampling import Samples, Sampling, Stretch
from lpmdp.systems.fluid import closed_forms
from lpmdp.systems.fluid.build import action_labels, controls
from lpmdp.systems.fluid.parameters import FluidParameters
from lpmdp.systems.fluid.scales import scales_of


def _arguments(system: FluidParameters, rule: Rule) -> tuple[Any, ...]:
    """What the kernel needs: the lines on each axis, the policy, and the costs."""
    environment, scales, count = system.environment, scales_of(system), len(system.products)
    velocities, offered = controls(environment)
    hedging, table = np.zeros((0, 4)), np.zeros(0, dtype=np.int32)
    if rule.decide is None:
        order, levels = closed_forms.by_priority(system), np.array(rule.levels["hedging_point"], dtype=float)
        line = min(closed_forms.switching_line(system), levels[order[0]]) if count == 2 else levels[0]
        # The rows are the steps of the priority list: part, level, production rate, demand rate.
        targets = [(order[0], line), (order[-1], levels[order[-1]]), (order[0], levels[order[0]])]
        rates, parts = system.machines[0].production_rates, system.products
        hedging = np.array([(k, z, rates[k], parts[k].demand_rate) for k, z in targets], dtype=float)
        axes = [np.unique([0.0, *(z for k, z in targets if k == axis)]) for axis in range(count)]
    else:
        grid = rule.source.mdp.grid if rule.source is not None else scales.grid(scales.step_for(50_000))
        found, axes = rule.decide(grid.mesh()), list(grid.axes[:-1])
        if found.missing.any():
            raise left_out(grid[int(np.argmax(found.missing))])
        if found.randomises:
            raise InputError(
                "A flow has no moments at which to draw an action. Use evaluate for this policy."
            )
        (table,) = found.likeliest
        if not (legal := offered[table, grid.flat(grid.mesh()[-1])]).all():
            state, labels = int(np.argmin(legal)), action_labels(environment)
            choices = [labels[code] for code in np.flatnonzero(offered[:, grid[state][-1]])]
            raise unavailable(labels[table[state]], grid[state], choices)
        table, axes = _thinned(table.reshape(grid.shape), axes)
    lines = np.zeros((count, max(map(len, axes))))
    for row, axis in zip(lines, axes, strict=True):
        row[: len(axis)] = axis
    keys = ("holding_cost", "backorder_cost", "holding_quadratic", "backorder_quadratic")
    coefficients = np.array([[getattr(part, key) for key in keys] for part in system.products])
    # A Python function cannot run in the kernel, so it is tabulated finely, far beyond the box.
    spread = np.sinh(
        np.linspace(-8, 8, 20_001) if any(part.cost for part in system.products) else np.zeros(0)
    )
    knots = np.outer(scales.length, spread)
    extra = np.array(
        [
            [part.cost(x) if part.cost else 0.0 for x in row]
            for part, row in zip(system.products, knots, strict=True)
        ]
    )
    sizes = np.array(list(map(len, axes)))
    return (
        environment.switching,
        lines,
        sizes,
        table,
        velocities,
        hedging,
        coefficients,
        knots,
        extra.reshape(knots.shape),
    )


def _thinned(table: Ints, axes: list[Floats]) -> tuple[Any, list[Floats]]:
    """Drop the lines at which no action changes. Zero stays, since the cost has a kink there."""
    for k, axis in enumerate(axes):
        changes = np.moveaxis(np.diff(table, axis=k), k, 0).reshape(len(axis) - 1, -1).any(axis=1)
        kept = np.append(changes, False) | np.append(False, changes) | (axis == 0)
        table, axes[k] = table.compress(kept, axis=k), axis[kept]
    return table.ravel(), axes


def _observe(system: FluidParameters, rule: Rule, stretches: Iterator[Stretch], path: Floats) -> Floats:
    from lpmdp.systems.fluid.kernel import flow

    arguments, count, discount = (
        _arguments(system, rule),
        len(system.products),
        system.criterion.discount,
    )
    observations = []
    for stretch in stretches:
        if stretch.seeds:
            random, x = np.random.default_rng(stretch.seeds), np.zeros(count)
            position = np.array([*(np.argmin(row < 0) for row in arguments[1]), 0])
        totals, pieces = (
            np.zeros((3, count)),
            1 + int(stretch.duration * arguments[0].sum(axis=1).max() / 1e5),
        )
        for start in np.arange(pieces) * stretch.duration / pieces:
            flow(
                start,
                start + stretch.duration / pieces,
                discount,
                random,
                *arguments,
                x,
                position,
                totals,
                path,
            )
        if stretch.counts:
            weight = discount if discount else 1 / stretch.duration
            observations.append(weight * totals)
    return np.array(observations)


def _switching_rate(system: FluidParameters) -> float:
    return float(system.environment.shares @ system.environment.switching.sum(axis=1))


def simulate(system: FluidParameters, rule: Rule, sampling: Sampling) -> Samples:
    """Observations of a rule's cost and measures along paths of the flow."""
    sampling.require_no_variant()
    events = 4e6 if rule.decide is None else 4e5
    stretches = sampling.stretches(_switching_rate(system), system.criterion.discount, events)
    seen = _observe(system, rule, stretches, np.zeros((0, len(system.products))))
    samples = {"cost": seen[:, 2].sum(axis=1) * system.criterion.span}
    for k, name in enumerate(system.names):
        samples |= {
            measure_name(key, name): seen[:, row, k]
            for row, key in enumerate(("mean_stock", "mean_backlog", "cost"))
        }
    return samples


def sample_path(system: FluidParameters, rule: Rule) -> Floats:
    """The surplus at each event during a dozen changes of mode."""
    path = np.full((20_000, len(system.products)), np.nan)
    stretch = Stretch(12 / (_switching_rate(system) or 1.0), np.random.SeedSequence(1))
    _observe(system, rule, iter([stretch]), path)
    return path[~np.isnan(path[:, 0])]
