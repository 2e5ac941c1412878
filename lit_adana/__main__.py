import sys

from lit_adana.cli import main

if __name__ == "__main__":
    sys.exit(main())
