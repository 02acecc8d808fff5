_target_: torchcdp.nn.backbones.mlp
in_features: auto  # auto: taken from the data.
outputs: auto
hidden: [128, 128]
dropout: 0.0
