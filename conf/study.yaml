# A metered grid and its truth. What is not given is generated.
defaults:
  - tables
  - scenario: load_shedding
  - noise: default
  - pmu: default
  - _self_

network: null
sensors: null
truth: null
# SCADA readings for each state in a generated layout, or full.
redundancy: 2.0
seed: 0
telemetry:
  cycle: [2.0, 5.0]
  link: [0.1, 0.5]
  scan: [0.1, 0.9]
  pmu_rate: 50
  faults: []
