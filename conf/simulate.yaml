defaults:
  - study
  - common
  - _self_

command: simulate
runs: 1
out: out/simulate
