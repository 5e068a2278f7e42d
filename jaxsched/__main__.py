"""`python -m jaxsched`."""

from jaxsched.cli.main import main

main()
