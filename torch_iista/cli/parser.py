"""The argument parser that the subcommands share."""

from jsonargparse import ArgumentParser

from torch_iista.cli import COMMANDS


def command_parser(command: str) -> ArgumentParser:
    """A parser that raises its errors, so that they are printed without pages of usage."""
    summary = COMMANDS[command]
    return ArgumentParser(
        prog=f"torch-iista {command}",
        description=f"{summary[0].upper()}{summary[1:]}.",
        exit_on_error=False,
        allow_abbrev=False,
    )
