"""Over time: frames, predictors, events, trackers, outages."""
