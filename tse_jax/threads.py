"""Threads that call JAX. XLA runs a small program on about one core, so callers use several."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax


def cores() -> int:
    """How many this process may use, which on a cluster is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_pool(count: int) -> ThreadPoolExecutor:
    """In float64, which a caller's ``with jax.enable_x64()`` does not pass on to other threads."""
    return ThreadPoolExecutor(count, initializer=lambda: jax.enable_x64(True).__enter__())
