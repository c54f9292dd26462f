"""The stage before the estimate, shared by all trackers: topology, phasors and events."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from tse_jax.solvers import wls
from tse_jax.tracking import events, health, pmu_faults
from tse_jax.tracking.base import Meters, Params, Status
from tse_jax.tracking.frames import Frame
from tse_jax.tracking.phasors import Phasors, newest

# Every voltage is tied to its start by a sigma of 1 pu, so that what nothing observes stays put.
TIE_WEIGHT = 1.0


class Screen(NamedTuple):
    in_service: Bool[Array, " branch"]
    reference: Int[Array, " bus"]  # -1 before the first step
    health: health.Health
    pmu: pmu_faults.PmuFaults
    events: events.Events


class Seen(NamedTuple):
    value: Float[Array, " scada"]  # 0 where not fresh
    fresh: Bool[Array, " scada"]
    arrived: Phasors
    phasors: Phasors  # those that passed
    switched: Bool[Array, ""]
    rejoined: Bool[Array, " bus"]  # buses that have come into another island


def init(meters: Meters) -> Screen:
    unset = jnp.full(len(meters.case_voltage), -1, dtype=jnp.int32)
    parts = health.init(meters), pmu_faults.init(meters), events.init(meters)
    return Screen(meters.case_in_service, unset, *parts)


def look(
    meters: Meters, params: Params, state: Screen, frame: Frame, bad_data: str
) -> tuple[Screen, Seen]:
    topology, period = frame.topology, params["period"]
    first = state.reference[0] < 0
    switched = (topology.in_service != state.in_service).any() & ~first
    rejoined = ~first & (state.reference != topology.reference)
    rejoined &= topology.reference[state.reference] == topology.reference

    fresh = jnp.isfinite(frame.value) & meters.working(topology)[meters.scada]
    fresh &= frame.age < health.SILENT_AFTER + period
    arrived = newest(meters, frame)
    judged, decisions = jax.lax.stop_gradient((arrived, (meters, params, frame)))
    meters, params, frame = decisions
    pmu = state.pmu
    if bad_data == "robust":
        pmu = pmu_faults.judge(meters, pmu, frame, judged, params["period"], switched)
    passed = pmu.verdict == 0
    found = events.detect(
        meters, params, state.events, frame, judged.only(passed), switched, bad_data == "published"
    )
    noted = health.record(state.health, jnp.where(fresh, frame.value, jnp.nan), params["period"])
    value = jnp.where(fresh, frame.value, 0)
    return (
        Screen(topology.in_service, topology.reference, noted, pmu, found),
        Seen(value, fresh, arrived, arrived.only(passed), switched, rejoined),
    )


def problem_without_readings(
    meters: Meters, frame: Frame, admittance: Array, start: Array, in_pmu_frame: Array
) -> wls.Problem:
    """Constraints and priors: one angle held in each island without a phasor, dead buses pinned."""
    topology = frame.topology
    is_reference = topology.reference == jnp.arange(len(start))
    radial = jnp.where(topology.live, TIE_WEIGHT, meters.holding)
    tangential = jnp.where(is_reference & ~in_pmu_frame, meters.holding, radial)
    nothing = jnp.zeros(meters.solver.model.n_row)
    prior = wls.polar_prior(start, radial, tangential)
    return wls.Problem(admittance, nothing, nothing, meters.constraints(topology), start, prior)


def judge_scada(
    meters: Meters,
    params: Params,
    state: Screen,
    seen: Seen,
    expected: Array,
    surprising: Array,
    blank: wls.Problem,
) -> Screen:
    """The default tests. ``blank`` comes from ``problem_without_readings``."""
    meters, params, seen, expected, blank = jax.lax.stop_gradient(
        (meters, params, seen, expected, blank)
    )

    def audit(value: Array, weight: Array) -> Array:
        # The phasors are newer than the SCADA readings, so they count as no more exact.
        rows = meters.rows(value, seen.phasors.value)
        weights = meters.row_weights(weight, seen.phasors.weight / 25)
        problem = blank._replace(value=rows, weight=weights)
        return health.normalised_residuals(meters.solver, problem, blank.anchor)[meters.scada]

    calm = (state.events.unrest < 3) & ~events.marked(params, state.events)
    judged = health.judge(meters, state.health, seen.fresh, expected, surprising, calm, audit)
    return state._replace(health=judged)


def status(meters: Meters, state: Screen, frame: Frame, seen: Seen, converged: Array) -> Array:
    working = meters.working(frame.topology)[meters.scada]
    starting = (health.awaited(state.health) & working).any()
    coasting = health.silent(state.health).all() & ~(seen.phasors.weight > 0).any()
    cases = [Status.FAILED, Status.STARTING, Status.COASTING]
    return jnp.select([~converged, starting, coasting], cases).astype(jnp.int8)


def readings(seen: Seen) -> Complex[Array, " sensor"]:
    phasors = jnp.where(seen.arrived.weight > 0, seen.arrived.value, jnp.nan)
    return jnp.concatenate([jnp.where(seen.fresh, seen.value, jnp.nan), phasors])


def verdicts(state: Screen, seen: Seen) -> Int[Array, " sensor"]:
    scada, pmu = state.health.verdict * seen.fresh, state.pmu.verdict * (seen.arrived.weight > 0)
    return jnp.concatenate([scada, pmu]).astype(jnp.int8)
