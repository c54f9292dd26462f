# The noisier run of the 2018 paper, with the flow sigma in pu as printed there.
# noise.relative=true reads it as a share of the rating instead.
voltage: 0.004
flow: 0.008
pmu_voltage: 0.002
pmu_current: null
relative: false
