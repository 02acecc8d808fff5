_target_: torchcdp.ConformalRegressor
k: 4  # The most intervals in a set, or auto.
alpha: 0.1
objective: conditional  # Or marginal.
backend: auto
seed: ${seed}
