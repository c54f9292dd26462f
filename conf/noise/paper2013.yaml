# The noise of the 2013 reconstruction paper, in pu. Its Table I weights are looser than this.
voltage: 0.002
flow: 0.01
pmu_voltage: 0.002
pmu_current: 0.002
relative: false
