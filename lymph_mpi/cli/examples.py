"""`lymph-mpi examples`."""

import argparse
from typing import Any

from lymph_mpi.errors import InputError, suggestion


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("examples", help="list the examples, or print one to start from")
    parser.add_argument("name", nargs="?", metavar="NAME")
    parser.set_defaults(handler=_examples, serial=True)


def _examples(arguments: argparse.Namespace) -> None:
    from lymph_mpi.case.document import example_texts

    texts = example_texts()
    if arguments.name is None:
        for name, text in texts.items():
            print(f"{name:{max(map(len, texts))}}  {text.splitlines()[0].removeprefix('# ')}")
    elif arguments.name.lower() in texts:
        print(texts[arguments.name.lower()], end="")
    else:
        raise InputError(f"There is no example '{arguments.name}'. {suggestion(arguments.name, texts)}")
