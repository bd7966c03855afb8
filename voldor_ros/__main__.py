"""`python -m voldor_ros` is the `voldor` command."""

from voldor_ros.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
