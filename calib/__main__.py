"""`python -m calib COMMAND` is `calib COMMAND`."""

from calib.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
