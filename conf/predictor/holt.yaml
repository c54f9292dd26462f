name: holt
alpha: null
beta: null
