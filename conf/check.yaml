defaults:
  - solver: auto
  - noise: default
  - pmu: default
  - tables
  - common
  - _self_

command: check
network: null  # a file, or the name of a MATPOWER case
sensors: null  # a table; without one, a pandapower net's own or a generated layout
measurements: null  # a snapshot or a stream, which is examined at a calm moment
switching: null
redundancy: 2.0  # readings for each state in a generated layout, or full
zero_injection: null  # a list of buses; by default those with no load, generator or injection sensor
out: out/check
