"""The entry point of `torchcdp-train`."""

from torchcdp.cli.commands.train import main

if __name__ == "__main__":
    main()
