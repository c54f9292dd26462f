# kalman where it fits, else forecast; forecast too if a predictor key or k is set.
name: auto
k: null
