"""Run the command in this process."""

import io
from contextlib import redirect_stderr, redirect_stdout

from sparsegrid.cli import main


def command(text):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            status = main(text.split())
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def succeeds(text):
    status, out, err = command(text)
    assert status == 0, err
    return out


def refusal(text):
    status, out, err = command(text)
    assert (status, out, err.count("\n")) == (2, "", 1), err
    return err
