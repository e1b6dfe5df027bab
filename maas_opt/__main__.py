"""`python -m maas_opt` is the `maas-opt` command."""

from maas_opt.cli import main

if __name__ == "__main__":
    main()
