import jax
import jax.numpy as jnp

from tse_jax.threads import thread_pool


def test_workers_compute_in_float64_when_only_the_callers_thread_does():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True), thread_pool(1) as pool:
            assert pool.submit(jnp.ones, 1).result().dtype == "float64"
        assert jnp.ones(1).dtype == "float32"
    finally:
        jax.config.update("jax_enable_x64", True)
