"""Printing that cannot end a run, whatever the terminal's encoding."""

import codecs
import io
import logging
import sys
import unicodedata
import warnings

import click

from activejax.cli import cache


def _spelled(error: UnicodeError) -> tuple[str, int]:
    """τ becomes "tau". Other characters that the encoding lacks become escapes."""
    assert isinstance(error, UnicodeEncodeError)
    words = unicodedata.name(error.object[error.start], "").split()
    if words[:1] == ["GREEK"] and words[2:3] == ["LETTER"] and len(words) == 4:
        text = words[3].lower() if words[1] == "SMALL" else words[3].capitalize()
    else:
        text = "-" if words == ["MINUS", "SIGN"] else error.object[error.start].encode("unicode_escape").decode()
    return text, error.start + 1


def spell_out_what_cannot_be_encoded() -> None:
    codecs.register_error("activejax-spelled", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="activejax-spelled")


def show_each_warning_once() -> None:
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = cache.repaired(str(message)) or str(message)
        if text not in shown:
            shown.add(text)
            click.echo(f"Warning: {text}", file=sys.stderr)

    warnings.showwarning = show
    warnings.filterwarnings("always", cache.UNREADABLE)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")  # only slower
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)  # it tells of its own cache
