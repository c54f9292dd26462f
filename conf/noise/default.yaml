# A sensors table keeps its sigmas, and a generated one gets those of paper2018.
# Setting any key derives every sigma anew, with paper2018 for the other keys.
voltage: null
flow: null
pmu_voltage: null
pmu_current: null
relative: null
