name: exponential
alpha: null
beta: null
