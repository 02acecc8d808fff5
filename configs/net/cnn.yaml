_target_: torchcdp.nn.backbones.cnn
in_channels: auto  # auto: taken from the data.
outputs: auto
channels: [16, 32]
hidden: 128
