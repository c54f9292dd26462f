"""A Kalman tracker whose process noise lives among the loads and generators.

The state is the last few steps' voltages, so a late reading is applied where it belongs and an
older slot is a fixed-lag smoother. The noise of one step is

    Q = B (λ C + activity) B' + drift

with B and the usual steps from ``process``, λ and each control's activity from ``evidence``, and a
drift along the directions in which the estimate has lately moved. docs/kalman.md has the rest.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from tse_jax.sensors.model import admittances
from tse_jax.tracking import events, health, pmu_faults, screen
from tse_jax.tracking.averaging import averaged
from tse_jax.tracking.base import Info, Meters, Params, Verdict, choose
from tse_jax.tracking.evidence import LOG_SCALES, weigh_phasors, whitener
from tse_jax.tracking.frames import Frame
from tse_jax.tracking.phasors import Phasors, common_turn
from tse_jax.tracking.process import Process, polar, voltage
from tse_jax.tracking.screen import Screen, Seen
from tse_jax.tracking.update import ITERATIONS, JUMP_ROOM, Belief, Noise, Outcome, Rows, update
from tse_jax.tracking.window import Linearised, linearise

DEFAULTS = {
    "wander": 1.0,  # each control's usual step, over that in ``process``
    "rise": 1.0,  # slopes of the prior on log λ about its recent level
    "fall": 2.2,
    "follow": 0.1,  # how much of a change of λ lasts
    "scada_follow": 0.007,
    "floor_share": 0.1,  # λ stays above this share of its mean over the last minute or so
    "floor_memory": 40.0,
    "jump_prior": 1e-5,
    "late_jump_prior": 3e-4,
    "activity_gain": 0.005,  # how much of a jump's variance lasts, and for how many seconds
    "activity_memory": 3.0,
    "drift_memory": [4.0, 20.0],
    "drift_noise": [0.5, 1.2],
    "drift_gain": [0.25, 0.2],
    "drift_doubt": 5.0,
    "limits": [0.05, 0.2, 0.0096],  # see ``Process.limits``
    "curvature": 0.04,  # the share of an innovation that a linear model may get wrong
    "timing": 0.26,  # seconds: the sigma of an untagged reading's age
    "bridge": 0.25,  # steps of process noise that interpolating the window misses
}
START_SCALE = 1e4  # λ: loads known to a fifth
SWITCHING_SCALE = 100.0
LEAST_SCALE, MOST_SCALE = 1e-4, 1e3
TURN_VARIANCE = 1e-4  # of the common angle, once the state is turned to the PMUs
# The residual check needs a filter that has lately been right, in a grid that is calm.
USUAL_SPREAD, USUAL_UNREST = 4.0, 3.0
UNSETTLED = 1e-2  # pu or radians


class State(NamedTuple):
    belief: Belief
    admittance: Complex[Array, "slot entry"]
    controls: Float[Array, " state"]
    log_level: Float[Array, ""]
    mean_level: Float[Array, ""]
    activity: Float[Array, " state"]
    drift: Float[Array, "memory state"]
    doubt: Float[Array, ""]  # a λ to add to the whole window, at the start or after trouble
    failures: Int[Array, ""]  # in a row
    screen: Screen


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kalman:
    meters: Meters
    process: Process
    entries: Int[Array, "site most"]  # see ``window.site_entries``
    params: Params
    slots: int = field(metadata={"static": True})
    lag: int = field(metadata={"static": True})
    bad_data: str = field(metadata={"static": True})
    room: int | None = field(default=None, metadata={"static": True})  # see ``update``
    frames_used = None
    vectorises = False  # it branches, and its matrices fill the SIMD lanes already

    def init(self) -> State:
        m = self.meters
        x, zero = polar(m.case_voltage), jnp.zeros(())
        belief = Belief(jnp.tile(x, (self.slots, 1)), jnp.zeros((self.slots * len(x),) * 2))
        admittance = jnp.tile(admittances(m.solver.model, m.case_in_service), (self.slots, 1))
        drift = jnp.zeros((len(self.params["drift_memory"]), len(x)))
        start = zero + START_SCALE, jnp.int32(0), screen.init(m)
        return State(belief, admittance, 0 * x, zero, zero, 0 * x, drift, *start)

    def step(self, state: State, frame: Frame) -> tuple[State, Info]:
        m, params, topology = self.meters, self.params, frame.topology
        watch, seen = screen.look(m, params, state.screen, frame, self.bad_data)
        phasors = averaged(m, frame, seen.phasors, params["period"])
        admittance = jnp.vstack(
            [admittances(m.solver.model, topology.in_service), state.admittance[:-1]]
        )
        state = self._found_again(state, seen)
        x, in_pmu_frame = self._predict_mean(state, frame, seen, phasors, admittance[0])
        y = self.process.admittance(topology)
        b = self.process.sensitivity(y, x, topology, True)
        model = linearise(
            m.solver, self.entries, admittance, jnp.vstack([x, state.belief.mean[:-1]])
        )
        prior, noise = self._predict_covariance(state, frame, seen, phasors, model, b, in_pmu_frame)

        blend = self._blend(frame.age)
        expected = (blend * model.value[:, m.scada]).sum(0)
        blank = screen.problem_without_readings(m, frame, admittance[0], voltage(x), in_pmu_frame)
        known = ~jnp.isnan(state.screen.health.last) & ~health.silent(state.screen.health)
        known &= (state.doubt == 0) & ~seen.switched
        watch = screen.test_innovations(
            m, params, watch, seen, expected, known, blank, self.bad_data, self._doubt(model, prior)
        )
        rows = self._rows(state, frame, seen, watch, phasors, model)
        belief, outcome = update(m, params, prior, model, rows, noise, self.room)
        watch = screen.dropped(watch, outcome.dropped[m.scada])

        newest = self.process.rebalance(y, belief.mean[0], b)
        mean = belief.mean.at[0].set(self.process.rebalance(y, newest, b))
        sound = jnp.isfinite(mean.sum() + outcome.objective) & self.process.plausible(mean)
        sound &= (jnp.diag(belief.covariance) > -1e-12).all()
        belief = choose(sound, Belief(mean, belief.covariance), Belief(model.at, jnp.zeros(())))
        _, estimated = m.predict(admittance[0], jax.lax.stop_gradient(voltage(belief.mean[0])))
        watch = watch._replace(pmu=pmu_faults.follow(watch.pmu, jax.lax.stop_gradient(estimated)))

        doubt = jnp.where(sound & (outcome.unsettled < UNSETTLED), 0.0, 3 * SWITCHING_SCALE)
        level, mean_level, activity, drift = self._adapt(
            state, frame, seen, belief.mean, noise, outcome, sound
        )
        failures = (state.failures + 1) * ~sound
        controls = self.process.controls(y, belief.mean[0])
        variance = jnp.diag(belief.covariance).reshape(self.slots, 2, -1)[self.lag]
        vm_sigma, va_sigma = jnp.sqrt(jnp.maximum(variance, 1e-30))
        _, re, im = jnp.split(model.value[0], [m.n_scada, len(m.sigma)])
        state = State(
            belief, admittance, controls, level, mean_level, activity, drift, doubt, failures, watch
        )
        return state, Info(
            voltage=voltage(belief.mean[self.lag]),
            estimated=topology.estimated & sound,
            status=screen.status(m, watch, frame, seen, sound),
            iterations=jnp.int32(1 + ITERATIONS),
            objective=jnp.where(sound, outcome.objective, jnp.nan),
            event=events.marked(params, watch.events),
            verdict=screen.verdicts(watch, seen),
            reading=screen.readings(seen),
            expected=jnp.concatenate([expected, re + 1j * im]),
            surprise=jnp.where(sound, noise.surprise + outcome.surprise, 0),
            vm_sigma=vm_sigma,
            va_sigma=va_sigma,
        )

    def _found_again(self, state: State, seen: Seen) -> State:
        """Start anew after repeated failures, or when islands that were out of step have joined."""
        lost = seen.rejoined.any() | (state.failures > 1)
        mean = jnp.where(lost, polar(self.meters.case_voltage), state.belief.mean)
        doubt = jnp.where(lost, START_SCALE, state.doubt)
        return state._replace(belief=state.belief._replace(mean=mean), doubt=doubt)

    def _predict_mean(
        self, state: State, frame: Frame, seen: Seen, phasors: Phasors, admittance: Array
    ) -> tuple[Array, Bool[Array, " bus"]]:
        m = self.meters
        x = state.belief.mean[0] + self.params["drift_gain"] @ state.drift
        x = jax.lax.cond(
            seen.switched & (state.doubt < START_SCALE),
            lambda: self.process.carry_over(state.controls, x, frame.topology),
            lambda: x,
        )
        turn, in_pmu_frame = common_turn(m, frame, phasors, m.predict(admittance, voltage(x))[1])
        return x.at[len(turn) :].add(jnp.angle(turn)), in_pmu_frame

    def _predict_covariance(
        self,
        state: State,
        frame: Frame,
        seen: Seen,
        phasors: Phasors,
        model: Linearised,
        b: Array,
        in_pmu_frame: Array,
    ) -> tuple[Belief, Noise]:
        reference, n = frame.topology.reference, len(b)
        steps = b * self.process.wander

        def in_doubt(old: Array) -> tuple[Array, Array]:
            most = self.process.limits(self.params["limits"])
            # A switching before every sensor has reported must not wipe out the start's doubt.
            starting = health.awaited(state.screen.health).any()
            scales = state.doubt, seen.switched * jnp.where(starting, START_SCALE, SWITCHING_SCALE)
            doubt, anew = (steps * _saturated(s, JUMP_ROOM * most) @ steps.T for s in scales)
            return old + jnp.tile(doubt, (self.slots - 1,) * 2), anew

        old, anew = jax.lax.cond(
            seen.switched | (state.doubt > 0),
            in_doubt,
            lambda old: (old, jnp.zeros((n, n))),
            state.belief.covariance[:-n, :-n],
        )
        # The new slot is the last as seen from its reference bus; after a switching it starts anew.
        cross = ~seen.switched * _from_reference(old[:, :n], reference).T
        together = (reference[:, None] == reference) & in_pmu_frame
        settled = _from_reference(cross[:, :n], reference) + anew
        settled += jnp.pad(TURN_VARIANCE * together, (n // 2, 0))
        noise = self._noise(state, phasors, model, settled, steps)
        corner = settled + noise.covariance
        covariance = jnp.pad(old, (n, 0)).at[:n, n:].set(cross).at[n:, :n].set(cross.T)
        return Belief(model.at, covariance.at[:n, :n].set((corner + corner.T) / 2)), noise

    def _noise(
        self, state: State, phasors: Phasors, model: Linearised, settled: Array, steps: Array
    ) -> Noise:
        """This step's noise, as the phasors bear it out: a variance along each of many ways."""
        m, params, n = self.meters, self.params, len(steps)
        ways = jnp.hstack([steps, steps @ params["modes"], state.drift.T])
        n_mode = params["modes"].shape[1]
        usual = jnp.append(params["wander"] ** 2 * jnp.ones(n), jnp.ones(n_mode))
        most = self.process.limits(params["limits"])

        def variances(log_scale: Array, jump: ArrayLike) -> Array:
            scaled = jnp.exp(state.log_level + log_scale) * usual + jnp.pad(
                state.activity, (0, n_mode)
            )
            scaled = _saturated(scaled, jnp.pad(most, (0, n_mode), constant_values=MOST_SCALE))
            scaled = scaled.at[:n].add(_saturated(jump, JUMP_ROOM * most))
            return jnp.append(scaled, params["drift_noise"] ** 2)

        if not m.n_phasor:
            zero = jnp.zeros(())
            return Noise(
                ways * variances(zero, 0.0) @ ways.T, steps, most, zero, jnp.zeros(n), zero
            )

        there = jnp.tile(phasors.weight > 0, 2)
        newest = jnp.zeros((1, len(there)), dtype=int)
        h = model.jacobian(m.n_scada + jnp.arange(len(there)), newest, there[None])
        innovation = there * (m.rows(jnp.zeros(0), phasors.value) - model.value[0, m.n_scada :])
        bent = (params["curvature"] * innovation) ** 2
        r, effect = jnp.diag(jnp.tile(self._phasor_variance(phasors), 2) + bent), h @ ways
        by_scale = jax.vmap(variances, (0, None))(jnp.array(LOG_SCALES), 0.0)
        covariances = h @ (h @ settled).T + r + effect * by_scale[:, None] @ effect.T
        weighed = weigh_phasors(params, innovation, covariances, effect[:, :n])
        covariance = ways * variances(weighed.log_scale, weighed.jump) @ ways.T
        hp = h @ (settled + covariance)
        w = whitener(h @ hp.T + r)
        return Noise(covariance, steps - (w @ hp).T @ (w @ effect[:, :n]), most, *weighed)

    def _doubt(self, model: Linearised, prior: Belief) -> Float[Array, " scada"]:
        """The variance of each SCADA value a step ago, about when fresh readings were taken."""
        n, last = model.at.shape[1], jnp.ones((1, self.meters.n_scada), dtype=int)
        column, value = model.jacobian(jnp.arange(last.size), last, last)
        block = prior.covariance[n : 2 * n, n : 2 * n][column[:, :, None] - n, column[:, None] - n]
        return jnp.einsum("ri,rij,rj->r", value, block, value)

    def _phasor_variance(self, phasors: Phasors) -> Array:
        tuned = jnp.broadcast_to(self.params["weight"], self.meters.sigma.shape)[self.meters.pmu]
        return 1 / jnp.where(phasors.weight > 0, tuned * phasors.weight, 1.0)

    def _blend(self, age: Array) -> Float[Array, "slot scada"]:
        position = jnp.clip(age / self.params["period"], 0, self.slots - 1)
        return jnp.maximum(1 - abs(position - jnp.arange(self.slots)[:, None]), 0)

    def _rows(
        self,
        state: State,
        frame: Frame,
        seen: Seen,
        watch: Screen,
        phasors: Phasors,
        model: Linearised,
    ) -> Rows:
        m, params, period = self.meters, self.params, self.params["period"]
        accepted = watch.health.verdict == Verdict.ACCEPTED
        # After trouble the past is doubted, so every sensor's latest reading is news again.
        again = (
            (state.doubt > 0) & (state.failures != 1) & ~seen.fresh & ~jnp.isnan(watch.health.last)
        )
        again &= ~health.silent(watch.health) & m.working(frame.topology)[m.scada]
        again &= ~health.faint(m, watch.health)
        blend = self._blend(jnp.where(again, 0, frame.age))

        values = model.value[:, m.scada]
        slope = ((blend[1:] + blend[:-1]) / 2 * (values[:-1] - values[1:])).sum(0) / period
        beyond = jnp.maximum(frame.age / period - (self.slots - 1), 0)
        missed = params["bridge"] + (params["timing"] / period) ** 2 + beyond
        tuned = jnp.broadcast_to(params["weight"], m.sigma.shape)[m.scada]
        variance = m.sigma[m.scada] ** 2 / tuned + again * watch.health.moved
        variance += (params["timing"] * slope) ** 2

        now = jnp.eye(self.slots, 1) * jnp.tile(phasors.weight > 0, 2)
        checked = seen.fresh & (state.screen.health.doubts == 0) & (self.bad_data != "off")
        checked &= ~events.marked(params, watch.events) & (state.doubt == 0)
        checked &= (watch.health.spread < USUAL_SPREAD) & (watch.events.unrest < USUAL_UNREST)
        return Rows(
            value=m.rows(jnp.where(again, watch.health.last, seen.value), phasors.value),
            variance=m.row_weights(variance, self._phasor_variance(phasors)),
            blend=jnp.hstack([blend * (accepted & (seen.fresh | again)), now]),
            missed=m.row_weights(missed, jnp.zeros(m.n_phasor)),
            droppable=m.row_weights(checked, jnp.zeros(m.n_phasor, bool)),
        )

    def _adapt(
        self,
        state: State,
        frame: Frame,
        seen: Seen,
        mean: Array,
        noise: Noise,
        outcome: Outcome,
        sound: Array,
    ) -> tuple:
        """The level of λ, the activity and the drift for the next step."""
        params, period = self.params, self.params["period"]
        level = state.log_level + params["follow"] * noise.log_scale
        level += params["scada_follow"] * outcome.scada_excess
        # The PMUs see that the grid drifts, but hardly where, so a drift keeps λ up everywhere.
        y, x = self.process.admittance(frame.topology), mean[0]
        drifting = jnp.mean(self.process.departure(y, x, x + state.drift[-1]) ** 2)
        floor = (
            LEAST_SCALE
            + params["floor_share"] * state.mean_level
            + params["drift_doubt"] * drifting
        )
        level = jnp.clip(level, jnp.log(floor), jnp.log(MOST_SCALE))
        # Capped, so that the swings after a fault are not remembered for minutes.
        lately = jnp.minimum(jnp.exp(level + noise.log_scale), 10) - state.mean_level
        mean_level = state.mean_level + lately * period / (period + params["floor_memory"])
        activity = state.activity * jnp.exp(-period / params["activity_memory"])
        activity += params["activity_gain"] * (noise.jump + outcome.jump)
        moved = _from_reference(mean[0] - state.belief.mean[0], frame.topology.reference)
        blend = period / (period + params["drift_memory"][:, None])
        # Coming in from the case's power flow is no drift, and neither is a switching.
        steady = ~seen.switched & (state.doubt == 0) & ~health.awaited(state.screen.health).any()
        drift = steady * (state.drift + blend * (moved - state.drift))
        reset = jnp.zeros(()), state.mean_level, 0 * state.activity, 0 * state.drift
        return choose(sound, (level, mean_level, jnp.minimum(activity, MOST_SCALE), drift), reset)


def _saturated(variance: ArrayLike, most: Array) -> Array:
    return jnp.divide(variance, 1 + variance / most)


def _from_reference(x: Float[Array, "... state"], reference: Int[Array, " bus"]) -> Array:
    """The same, with each angle counted from that of its island's reference bus."""
    vm, va = jnp.split(x, 2, axis=-1)
    return jnp.concatenate([vm, va - va[..., reference]], axis=-1)
