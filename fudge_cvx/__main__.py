"""``python -m fudge_cvx`` is the ``fudge-cvx`` command."""

from .cli import main

if __name__ == "__main__":
    main()
