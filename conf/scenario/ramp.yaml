# For any network: every load rises, and the busiest line that the network can spare trips.
defaults:
  - steady
  - _self_

network: null
duration: 60
step: 0.5
# Many cases give reactive limits that their own power flow breaks, so none acts in this run.
limiter_delay: 600
events:
  - {time: 10, kind: load_ramp, percent: 5, duration: 40}
  - {time: 30, kind: branch_trip, branch: busiest}
