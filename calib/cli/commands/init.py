"""Write a commented run file that works for a data file."""

import argparse
import os
import shlex
import sys
from pathlib import Path

from calib.cli.commands import DONE, data
from calib.spec.errors import InputError, quoted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data.add_arguments(parser)
    parser.add_argument("--model", metavar="NAME", default="sir", help="a bundled model or a path (default: sir)")
    parser.add_argument("--out", metavar="RUN", type=Path, help="the file to write (default: FILE's name with .toml)")
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")
    parser.epilog = "What the options leave open is worked out from the file."


def execute(arguments: argparse.Namespace) -> int:
    from calib.series.starter import run_file
    from calib.series.study import prepare
    from calib.series.survey import survey
    from calib.spec import schema
    from calib.spec.bundled import bundled, locate
    from calib.spec.files import read_toml, shown, validate
    from calib.spec.run import load_run

    path = Path(os.path.expanduser(arguments.file))
    stem = Path(path.name.removesuffix(".gz").removesuffix(".zip")).stem
    out = arguments.out or Path(f"{stem}.toml")
    model_path = locate("models", arguments.model, Path(), f"--model {quoted(arguments.model)}")
    model = validate(schema.ModelFile, read_toml(model_path), shown(model_path))
    priors = read_toml(bundled("priors")[arguments.model]) if arguments.model in bundled("priors") else {}
    if os.path.realpath(out) in map(os.path.realpath, (path, model_path)):
        raise InputError(f"{out} is the data or the model. Give another name with --out.")
    if os.path.lexists(out) and not arguments.force:
        raise InputError(f"{out} exists. Give another name with --out, or replace it with --force.")
    keys = {key: value for key, value in data.given_keys(arguments).items() if key != "file"}
    found = survey(path, keys, arguments.column, "calib init")
    model_name = arguments.model if arguments.model in bundled("models") else _seen_from(out, model_path)
    try:
        text = run_file(found, _seen_from(out, path), stem, model_name, model, priors)
        out.write_text(text, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{out} cannot be written ({error.strerror}). Give another name with --out.") from None
    try:
        notes = prepare(load_run(os.path.abspath(out))).notes
    except InputError as error:
        raise InputError(f"{out} was written, but needs a change before it runs. {error}") from None
    for note in notes:
        print(note, file=sys.stderr)
    what = "rows counted" if found.keys.get("count") else quoted(found.column or stem)
    print(f'Wrote {out}: {what}, as kind = "{found.kind}". See to these lines:')
    print("".join(f"  {line}\n" for line in text.splitlines() if "# EDIT" in line), end="")
    print(f"Then: calib run {shlex.quote(str(out))}")
    return DONE


def _seen_from(run: Path, path: Path) -> str:
    """The path from the run file's folder if it is near, so that the two can be moved together."""
    target = Path(os.path.realpath(path.parent)) / path.name
    folder = Path(os.path.realpath(run.parent))
    return Path(os.path.relpath(target, folder) if target.is_relative_to(folder.parent) else target).as_posix()
