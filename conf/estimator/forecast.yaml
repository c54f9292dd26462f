name: forecast
# A forecast's sigma over its sensor's; null is the 2018 paper's 3.5.
k: null
