import sys

from koetc_learn.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
