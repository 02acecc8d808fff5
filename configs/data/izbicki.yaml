_target_: torchcdp.cli.datasets.from_generator
name: izbicki
rows: 5000
seed: ${seed}
