_target_: torchcdp.ConformalRegressor
k: 4  # The most intervals in a set, or auto.
alpha: 0.1
objective: conditional  # Or marginal.
backend: auto
seed: ${seed}
bounds: auto  # Or [low, high], with null for an open end; or null.
step: auto  # The spacing of the values that the target can take, or null.
joint: false  # With several targets: cover all of a row's together.
check_shift: true  # Warn of rows that are unlike those seen.
