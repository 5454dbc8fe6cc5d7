"""The option that names the folder of measured logs, which CONTRIBUTING.md describes."""

import os
from pathlib import Path

MISSING = (
    "this needs measured logs, which are not in the repository; name their folder with --data or "
    "PFSTREAM_DATA. CONTRIBUTING.md says what it holds and where the logs come from"
)


def add_data_option(parser):
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("PFSTREAM_DATA"),
        metavar="FOLDER",
        help="the folder of measured logs that CONTRIBUTING.md describes; $PFSTREAM_DATA by default",
    )


def data_folder(options):
    if not (options.data and options.data.is_dir()):
        raise SystemExit(f"{options.data} is not a folder: {MISSING}" if options.data else MISSING)
    return options.data
