"""`python -m cpid`."""

from cpid._cli.main import main

if __name__ == "__main__":
    main()
