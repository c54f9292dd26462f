"""Hydra presets, installed as ``tse_jax.conf``."""
