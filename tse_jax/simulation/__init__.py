"""Truth trajectories, and the telemetry that they produce."""
