"""`python -m testbed` is the `onebit` command."""

from testbed.cli import main

if __name__ == "__main__":
    main()
