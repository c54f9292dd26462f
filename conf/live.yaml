defaults:
  - study
  - tracker
  - common
  - _self_

command: live
# HOST:PORT of a PMU or concentrator. With neither this nor measurements, the scenario is replayed.
address: null
idcode: 1  # the IDCODE that the device expects in commands
# Files that grow, or - for standard input.
measurements: null
switching: null
follow: true  # false takes the end of a file for the end of its data
duration: null  # seconds after which to stop; null runs until Ctrl-C or the end of the data
speed: 10  # of the replay, as a multiple of real time
stdout: false  # print each estimate's line of JSON as well
checkpoint_every: 5  # seconds
collect: false  # only turn what an interrupted run left in out into estimate.nc
out: out/live
