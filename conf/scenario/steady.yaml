# Nothing happens. The keys and their defaults; docs/simulation.md describes them.
network: case60nordic
duration: 120
step: 0.25
frequency: 50
droop: 0.04
p_exponent: 1
q_exponent: 2
tap_step: 0.01
tap_range: 0.15
tap_delay: 30
tap_interval: 10
limiter_delay: 20
q_scale: 1
events: []
shedding: []
