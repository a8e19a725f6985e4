"""The entry point: results go to standard output, and everything else to standard error."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

import binarycal as bc
from binarycal._cli import commands
from binarycal._cli.parser import make_parser


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:  # the process is ours, and collections would take a tenth of a short run
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot show is no crash
            stream.reconfigure(errors="backslashreplace")
    try:
        parser = make_parser()
        options = vars(parser.parse_args(arguments))
        name = options.pop("command")
        if options.pop("version"):
            print(f"binarycal {bc.__version__}")
        elif name is None:
            parser.print_help()
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", bc.CalibrationWarning)  # printed with the result
                getattr(commands, name)(**options)
        sys.stdout.flush()
    except bc.InputError as error:
        print(f"binarycal: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
