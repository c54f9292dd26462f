defaults:
  - common
  - _self_

command: convert
source: null  # a file of raw C37.118 frames
channels: ["*"]  # the phasors to keep, by name; * and ? are wildcards
out: results/convert
