"""``python -m jaxevop``."""

from jaxevop.cli import main

if __name__ == "__main__":
    main()
