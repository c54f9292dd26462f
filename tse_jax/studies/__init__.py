"""Metrics, Monte-Carlo studies and tuning."""
