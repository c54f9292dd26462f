defaults:
  - common
  - tables
  - _self_

command: cascade
network: case14
out: results/cascade

beam: 3  # outage histories kept
kappa: 0.1  # standard deviation of each injection, as a share of its size
sigma: 0.3  # noise of a PMU angle, in degrees
drift: 0.0  # random walk of each injection per step, as a share of its size
prior: uniform  # which line fails next: uniform, or loading
steepness: 5.0  # prior=loading weighs a line by exp(steepness * |flow| / rating)
no_outage: null  # probability of a step without outage; null is 0, or 0.9 for recorded angles
reference: null  # origin of the angles, slack or free; null is slack, or free for recorded angles

# A study of simulated cascades
pmus: null  # buses, as [1,3,7], or how many to place; null is the paper's for case14, else 35 %
runs: 10000
stages: 5
seed: 0

# Recorded angles instead: the v_phasor readings of these tables
sensors: null
measurements: null
period: null  # seconds between steps; null is every frame
