"""One snapshot with every fallback: a robust start, and the pivoted solver."""

from typing import Any, NamedTuple

import jax
import numpy as np

from tse_jax.estimation.estimator import Estimator, View
from tse_jax.estimation.snapshot import Fit, Residuals, Spread

# A pivot that keeps less of its diagonal is mostly rounding error, and steps cannot be trusted.
LEAST_PIVOT = 1e-13
MOST_VARIANCE_ERROR = 1e-2  # in the sum of all redundancies


class Options(NamedTuple):
    tolerance: float = 1e-8
    huber: bool = False
    bad_data: bool = False
    false_alarm: float = 0.01
    sigmas: bool = False
    residuals: bool = False


class Attempt(NamedTuple):
    view: View
    fit: Fit
    spread: Spread | None
    residuals: Residuals | None
    pivoted: bool


def is_sound(fit: Fit, spread: Spread | None) -> Any:
    """Whether the iteration converged and rounding spared the results; for one snapshot or many."""
    sound = fit.converged & (fit.pivot > LEAST_PIVOT)
    return sound if spread is None else sound & (spread.error < MOST_VARIANCE_ERROR)


def attempt(estimator: Estimator, view: View, values: np.ndarray, options: Options) -> Attempt:
    """If nothing converges, the residuals are those at the robust start."""
    first = _attempt(estimator, view, values, options, False)
    if is_sound(first.fit, first.spread) or estimator.solver.name == "hachtel":
        return first
    second = _attempt(estimator.pivoted, view, values, options, True)
    return (
        second
        if second.fit.converged
        else first._replace(fit=first.fit._replace(converged=second.fit.converged))
    )


def robust_residuals(estimator: Estimator, tried: Attempt, values: np.ndarray) -> Residuals:
    """Linearised where the good readings put the state, however wild the others are."""
    estimator = estimator.pivoted if tried.pivoted else estimator
    views, batch = [tried.view], values[None]
    return _only(estimator.assess(views, batch, estimator.robust_start(views, batch), True)[1])


def _attempt(
    estimator: Estimator, view: View, values: np.ndarray, options: Options, pivoted: bool
) -> Attempt:
    arguments = [view], values[None]
    fit = estimator.solve(*arguments, options.tolerance, options.huber)
    if not fit.converged[0]:
        start = estimator.robust_start(*arguments)
        fit = estimator.solve(*arguments, options.tolerance, options.huber, start)
    spread = residuals = None
    if options.sigmas or options.residuals:
        spread, residuals = estimator.assess(*arguments, fit.voltage, options.residuals)
    return Attempt(view, _only(fit), _only(spread), _only(residuals), pivoted)


def _only(batch: Any) -> Any:
    return jax.tree.map(lambda x: x[0], batch)
