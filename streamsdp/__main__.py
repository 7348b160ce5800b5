"""`python -m streamsdp`."""

from streamsdp._cli.main import run

if __name__ == "__main__":
    run()
