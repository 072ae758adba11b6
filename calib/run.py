"""`python -m calib.run RUN` is `calib run RUN`."""

import sys

from calib.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(["run", *sys.argv[1:]]))
