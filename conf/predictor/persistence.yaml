name: persistence
alpha: null
beta: null
