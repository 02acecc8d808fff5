_target_: torchcdp.ConformalRegressor
k: null  # The most intervals in a set, or auto for as many as pay. null: auto on a table, else 4.
alpha: 0.1
objective: conditional  # Or marginal.
backend: auto
seed: ${seed}
bounds: auto  # Or [low, high], with null for an open end; or null.
step: auto  # The spacing of the values that the target can take, or null.
period: null  # Puts the target on a circle of this length, such as 360 or 24.
joint: false  # With several targets: cover all of a row's together.
check_shift: true  # Warn of rows that are unlike those seen.
