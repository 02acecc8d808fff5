"""The entry point of `torchcdp-predict`."""

from torchcdp.cli.commands.predict import main

if __name__ == "__main__":
    main()
