"""A tracker's loss over a whole run, and its gradient.

A run is cut into blocks of one length. The forward pass keeps the state between blocks, and the
backward pass recomputes one block at a time. So memory hardly grows with the run, and runs of any
length share one compilation.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from tse_jax.grid.topology import Switching
from tse_jax.sensors.table import Readings
from tse_jax.tracking.base import Params, Tracker, squared
from tse_jax.tracking.build import Rig
from tse_jax.tracking.frames import Frame

BLOCK = 16


class Block(NamedTuple):
    frames: Frame
    weight: Float[Array, " step"]  # each step's share of the loss
    exact: Complex[Array, "step bus"] | None  # without it, the loss is the tracker's surprise
    reference: Int[Array, " bus"] | None  # to compare angles from, where there is no PMU


Lesson = list[Block]


def make_lesson(
    rig: Rig,
    readings: Readings,
    switching: Switching,
    steps: range,
    counted: np.ndarray,
    exact: np.ndarray | None = None,
) -> Lesson:
    """``counted`` marks the steps that the loss averages over; ``exact`` has a row for each step."""
    lag = 0 if exact is None else rig.tracker.lag
    padding = lag, -(len(steps) + lag) % BLOCK
    frames = rig.framer.frames(
        readings, switching, range(steps.start, steps.stop + sum(padding)), 1
    )
    weight = np.pad(counted / max(counted.sum(), 1), padding)
    exact = None if exact is None else np.pad(np.nan_to_num(exact), (padding, (0, 0)), "edge")
    reference = None if rig.tracker.meters.n_phasor else frames.topology.reference[0]
    cut = partial(jax.tree.map, tree=(frames, weight, exact))
    parts = [cut(lambda x, at=at: x[at : at + BLOCK]) for at in range(0, len(weight), BLOCK)]
    return [Block(*part, reference) for part in parts]  # type: ignore[call-arg]


def _block_loss(tracker: Tracker, state: Any, block: Block) -> tuple[Any, Array, Array]:
    state, infos = jax.lax.scan(tracker.step, state, block.frames)
    if block.exact is None:
        return state, block.weight @ infos.surprise, infos.voltage
    there = (squared(block.exact) > 0) & block.frames.topology.estimated
    ratio = jnp.where(there, infos.voltage / jnp.where(there, block.exact, 1), 1)
    turned = ratio if block.reference is None else ratio * ratio[:, block.reference].conj()
    # MAPE in percent plus MAE in degrees, with the corner of |x| rounded.
    errors = 100 * (jnp.sqrt(squared(ratio)) - 1), jnp.angle(turned, deg=True)
    loss = sum(jnp.sqrt(error**2 + 1e-8).mean(1) for error in errors)
    return state, block.weight @ loss, infos.voltage


_forward = jax.jit(_block_loss)


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


@jax.jit
def _backward(
    tracker: Any, params: Params, state: Any, block: Block, pull: list[Array]
) -> tuple[Params, list[Array]]:
    """Carries the loss's gradient with respect to the state back over one block."""
    leaves, tree = jax.tree.flatten(state)

    def block_loss(params: Params, reals: list[Array]) -> tuple[list[Array], Array]:
        each = iter(reals)
        start = tree.unflatten([next(each) if _is_real(leaf) else leaf for leaf in leaves])
        end, loss, _ = _block_loss(replace(tracker, params=tracker.params | params), start, block)
        return list(filter(_is_real, jax.tree.leaves(end))), loss

    _, pull_back = jax.vjp(block_loss, params, list(filter(_is_real, leaves)))
    return pull_back((pull, jnp.ones(())))


class Replayed(NamedTuple):
    loss: float
    voltage: np.ndarray
    states: list[Any]  # before each block


def replay(tracker: Any, params: Params, lesson: Lesson) -> Replayed:
    tracker = replace(tracker, params=tracker.params | params)
    states, total, voltages = [jax.jit(type(tracker).init)(tracker)], 0.0, []
    for block in lesson:
        state, loss, voltage = _forward(tracker, states[-1], block)
        states.append(state)
        voltages.append(voltage)
        total += float(loss)
    return Replayed(total, np.concatenate(voltages), states[:-1])


def loss_and_gradient(tracker: Tracker, params: Params, lesson: Lesson) -> tuple[float, Params]:
    """Through the whole run, with respect to ``params``, which replace the tracker's own."""
    loss, _, states = replay(tracker, params, lesson)
    pull = [jnp.zeros(x.shape, x.dtype) for x in jax.tree.leaves(states[0]) if _is_real(x)]
    gradients = []
    for block in reversed(lesson):
        gradient, pull = _backward(tracker, params, states.pop(), block, pull)
        gradients.append(jax.device_get(gradient))
    return loss, jax.tree.map(lambda *parts: np.sum(parts, axis=0), *gradients)
