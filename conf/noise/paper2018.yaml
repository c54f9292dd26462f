# The 2018 paper, section IV-A. Flow and current sigmas are shares of the branch's rating.
# A PMU sigma left at null is a fifth of SCADA's.
voltage: 0.00167
flow: 0.0025
pmu_voltage: null
pmu_current: null
relative: true
