"""The entry point of `torchcdp-calibrate`."""

from torchcdp.cli.commands.calibrate import main

if __name__ == "__main__":
    main()
