"""The `planewise` command."""

import argparse
import os
import sys
from collections.abc import Sequence

import planewise
from planewise.cli import _build, _conformance, _demo, _inspect, _search, _trace

__all__ = ["main"]

FAILED = 1
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="planewise", description=planewise.__doc__)
    parser.add_argument("--version", action="version", version=planewise.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (_demo, _inspect, _build, _search, _trace, _conformance):
        module.register(commands)
    options = parser.parse_args(arguments)
    try:
        status = options.run(options) or 0
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, perhaps `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (OSError, ValueError, TypeError, OverflowError, MemoryError, ImportError) as error:
        print(f"planewise: error: {_one_line(error)}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        print("planewise: interrupted", file=sys.stderr)
        return INTERRUPTED
    return status


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__
