"""The command line: ``xspintune check | solve | scan | ramp | snakes | polarization | sodom2``."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..errors import SpinError
from .arguments import parsed

BAD_INPUT = 2
UNEXPECTED_FAILURE = 3


def main(argv: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("ignore", FutureWarning)  # xtrack's advice to programmers
        try:
            arguments = parsed(sys.argv[1:] if argv is None else argv)
            from . import commands  # only now, since xtrack takes seconds to import

            return commands.run(arguments)
        except SpinError as error:
            _say("error", _with_options_for_keywords(str(error)))
            return BAD_INPUT
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except Exception as error:  # xtrack and MAD-X may fail in any way on an odd ring
            if sys.flags.dev_mode:
                raise
            cause = f"{type(error).__name__}: {error}"
            _say("error", f"Unexpected {cause}. Set PYTHONDEVMODE=1 to see where it arose.")
            return UNEXPECTED_FAILURE


def _with_options_for_keywords(message: str) -> str:
    for keyword, option in (("max_elements", "--max-elements"), ("timeout", "--timeout")):
        message = message.replace(f"{keyword}= in load", option)
    return message.replace("with checkpoint=", "with --checkpoint")


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(f"xspintune: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
