name: kalman
k: null
