_target_: torchcdp.cli.datasets.from_generator
name: romano
rows: 5000
seed: ${seed}
