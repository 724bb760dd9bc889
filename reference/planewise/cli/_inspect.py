"""`planewise backends` and `planewise info`."""

import argparse
import json

from planewise._load import from_saved
from planewise.backend._protocols import SYSTEMS, operations
from planewise.backend._reference import REFERENCE
from planewise.backend._registry import installed, own_operations, resolve
from planewise.cli._common import Commands, add_command
from planewise.formats import _container


def register(commands: Commands) -> None:
    add_command(commands, "backends", backends)
    parser = add_command(commands, "info", info)
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--verify", action="store_true", help="read all the data and check it")
    parser.add_argument("--json", action="store_true", help="print JSON")


def backends(options: argparse.Namespace) -> None:
    """List the installed backends, best first, and what each implements itself."""
    default = resolve(None)
    for name, backend in installed().working.items():
        print(f"{name}{' (default)' * (backend is default)}: {backend.describe()}")
        for system in SYSTEMS:
            own = own_operations(backend, system)
            borrowed = [operation for operation in operations(system) if operation not in own]
            note = f"; from the reference: {', '.join(borrowed)}" if borrowed else ""
            print(f"  {system}: {', '.join(own) or 'nothing of its own'}{note}")
    for name, reason in installed().broken.items():
        print(f"{name}: failed to load: {reason}")


def info(options: argparse.Namespace) -> None:
    """Describe a saved file."""
    saved = _container.read(options.file, mapped=True)
    facts = from_saved(saved, REFERENCE).info()
    facts |= {"format_version": saved.version, "file_bytes": len(saved.content)}
    if options.verify:
        for name in saved.columns:
            saved.verify(name)
        facts["checksums"] = "good"
    if options.json:
        print(json.dumps(facts))
        return
    width = max(map(len, facts)) + 2
    for name, value in facts.items():
        for number, part in enumerate(value if isinstance(value, list) else [value]):
            label = f"{name.removesuffix('s')} {number}" if isinstance(value, list) else name
            print(f"{label.replace('_', ' '):<{width}}{_text(part)}")


def _text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(part)}" for name, part in value.items())
    return f"{value:,}" if type(value) is int else str(value)
