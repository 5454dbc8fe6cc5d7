"""A kind by its name: a shipped one, or a user's own class.

Naming a class runs its code, so names come from model files and the command line, never from a message.
"""

import hashlib
import importlib
import inspect
import math
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np

from pfstream.dynamics import KINDS, Dynamics, Inputs, Load
from pfstream.errors import InputError
from pfstream.settings import suggest

ENTRY_POINTS = "pfstream.kinds"
# Unlike any likely number of states, so that swapped rows and columns show.
TRIAL_PARTICLES = 37


def installed_kinds() -> dict[str, str]:
    """The `module:Class` of each kind that an installed package offers. None of them is loaded."""
    from importlib.metadata import entry_points

    return {entry.name: entry.value for entry in entry_points(group=ENTRY_POINTS) if entry.name not in KINDS}


def source_file(kind: object) -> tuple[Path, str] | None:
    """The file and the class of a kind that is written `file.py:Class`."""
    file, _, name = str(kind).rpartition(":")
    return (Path(file), name) if file.endswith(".py") else None


def find_kind(kind: str) -> type[Dynamics]:
    if kind in KINDS:
        return KINDS[kind]
    if kind.endswith(".py"):
        raise InputError(f"{kind!r} names no class; write {kind}:ClassName")
    target = kind if ":" in kind else installed_kinds().get(kind)
    if target is None:
        raise InputError(f"{kind!r} is not known; {suggest(kind, [*KINDS, *installed_kinds()])}")
    home, _, name = target.rpartition(":")
    module = _run_file(Path(home)) if source_file(target) else _import(home)
    found = getattr(module, name, None)
    if found is None:
        classes = [key for key, value in vars(module).items() if _is_kind(value) and value is not Dynamics]
        raise InputError(f"{home} has no class {name!r}; {suggest(name, classes) if classes else 'add it'}")
    if not _is_kind(found):
        raise InputError(f"{name} is not a kind; declare it as class {name}(pfstream.Dynamics)")
    _check_complete(found)
    if not hasattr(found, "kind"):
        found.kind = name
    return found  # type: ignore[no-any-return]


def kind_identity(name: str, dynamics: Dynamics) -> str:
    """A shipped kind's name, or a user's class with a digest of its code."""
    return name if name in KINDS else f"{type(dynamics).__qualname__} {_code_digest(type(dynamics))}"


@cache
def _code_digest(kind: type) -> str:
    if kind.__module__.startswith("pfstream_kind_"):
        return kind.__module__  # it is named for the text that was run, which the file may no longer hold
    try:
        return hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return kind.__module__


def try_out(dynamics: Dynamics, levels: Mapping[str, float]) -> None:
    """Call a user's methods as the filter and the predictor will, so that a slip shows before any sample."""
    u, count, rng = Inputs(levels), TRIAL_PARTICLES, np.random.default_rng(0)
    shape, noise = (len(dynamics.states), count), rng.standard_normal((dynamics.noises, count))
    loads = {name: Load(*np.outer([level, 0.0, level], np.ones(count))) for name, level in levels.items()}
    with _calling(dynamics, "initial", " with a NaN reading, which asks for new units"):
        x = _checked(dynamics.initial(count, u, math.nan, rng), shape)
    with _calling(dynamics, "observe"):
        reading = float(_checked(dynamics.observe(x, u), (count,))[0])
    for name in dynamics.other_measurements:
        with _calling(dynamics, "observe_other", f" for {name}"):
            _checked(dynamics.observe_other(name, x, u)[0], (count,))
    with _calling(dynamics, "initial"):
        _checked(dynamics.initial(count, u, reading, rng), shape)
    with _calling(dynamics, "advance"):
        if np.shares_memory(x, _checked(dynamics.advance(x, u, 1e-3, noise), shape)):
            raise InputError("it returns x itself; leave x as it is, and return a new array")
    with _calling(dynamics, "advance", " when each input is an array, as in a prediction"):
        x, harshest = dynamics.leap(x, u, loads, 1e-3, noise)
    with _calling(dynamics, "observe", " when each input is an array, as in a prediction"):
        _checked(dynamics.observe(x, u.updated(harshest)), (count,))


def _is_kind(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Dynamics)


def _check_complete(kind: type[Dynamics]) -> None:
    name = kind.__name__
    lacking = [key for key in ("states", "noises", "watched") if not hasattr(kind, key)]
    if lacking := lacking + sorted(f"{method}()" for method in kind.__abstractmethods__):
        raise InputError(f"{name} lacks {', '.join(lacking)}; add {'them' if lacking[1:] else 'it'}")
    states: object = kind.states
    if not (isinstance(states, tuple | list) and states and all(isinstance(each, str) for each in states)):
        raise InputError(f'{name}.states is not a tuple of names; write it like ("depth",)')
    if not isinstance(kind.noises, int) or kind.noises < 0:
        raise InputError(f"{name}.noises is not a count; give the number of rows of noise that advance uses")
    if not hasattr(kind.inputs, "items"):
        raise InputError(f'{name}.inputs is not a dict; give each a nominal value, like {{"load": 1.0}}')
    if kind.watched not in (known := [*kind.states, kind.measurement]):
        raise InputError(
            f"{name}.watched: {kind.watched!r} is not known; {suggest(str(kind.watched), known)}"
        )


def _run_file(path: Path) -> ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}; check the path, which starts at the model file"
        ) from None
    # The module is named for its text, so it runs once for all assets and hides no installed module.
    name = f"pfstream_kind_{hashlib.sha256(source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise InputError(f"{path} cannot be loaded: {_describe(error, str(path))}; mend it") from None
    return sys.modules[name]


def _import(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise InputError(
                f"there is no module {name}; install it, or write {name}.py for a file"
            ) from None
        raise InputError(f"{name} cannot be loaded: {_describe(error)}; mend it") from None


@contextmanager
def _calling(dynamics: Dynamics, method: str, case: str = "") -> Iterator[None]:
    place = f"{type(dynamics).__name__}.{method}"
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{place}{case}: {error}") from None
    except Exception as error:
        file = inspect.getfile(getattr(dynamics, method))
        raise InputError(f"{place} fails{case}: {_describe(error, file)}; mend it") from None


def _checked(result: object, shape: tuple[int, ...]) -> np.typing.NDArray[np.float64]:
    layout = "a row for each state and a column" if shape[1:] else "an entry"
    if not isinstance(result, np.ndarray) or result.shape != shape:
        found = f"shape {result.shape}" if isinstance(result, np.ndarray) else f"a {type(result).__name__}"
        raise InputError(f"it returns {found}; return an array of shape {shape}: {layout} for each particle")
    if not np.isfinite(result).all():
        raise InputError("it returns NaN or infinity; return finite numbers")
    return result


def _describe(error: BaseException, file: str | None = None) -> str:
    """The error in one line, with the last line of the user's file that led to it."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if file in (None, frame.filename)]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    text = "".join(str(error).splitlines()[:1])[:200]
    return f"{type(error).__name__}: {text}{'' if isinstance(error, SyntaxError) else place}"
