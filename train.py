"""Train, calibrate and evaluate: `python train.py --help` lists the settings."""

from torchcdp.cli.train import main

if __name__ == "__main__":
    main()
