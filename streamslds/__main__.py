"""Run the command line as `python -m streamslds`."""

from streamslds.cli import main

if __name__ == "__main__":
    main(prog_name="streamslds")
