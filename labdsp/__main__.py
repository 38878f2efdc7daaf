"""`python -m labdsp` is the `labdsp` command."""

from labdsp.cli.main import main

if __name__ == "__main__":
    main()
