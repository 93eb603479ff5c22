"""Runs many experiments: in local processes, or on a Dask cluster without a shared file system."""

import os
import pickle
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

lazy import cloudpickle
lazy from loky import ProcessPoolExecutor

from obsta_app import __version__
from obsta_app.engine import warm_up
from obsta_app.engine.custom import is_user_file, load_class, set_class
from obsta_app.simulation.results import Run
from obsta_app.simulation.runs import Experiment, prepare_workload, simulate_workload

_MAX_PENDING_PER_WORKER = 4
_SCHEDULER_TIMEOUT_SECONDS = 20
_FILE_FIELDS = ("topology", "trace", "groups")
# A worker's threads would share one core, and distort each other's timings.
_run_lock = threading.Lock()


class _Pool(NamedTuple):
    """``submit`` returns a future of an experiment's runs. ``size`` may change while they run."""

    submit: Callable[[Experiment], Any]
    size: Callable[[], int]


def simulate_experiments(
    experiments: Iterable[Experiment], keep_trees: bool = False, jobs: int | None = None, scheduler: str | None = None
) -> Iterator[list[Run]]:
    """Yield the runs of each of ``experiments`` in order, with a bounded number pending. Raises ValueError."""
    jobs = jobs or os.process_cpu_count() or 1
    if jobs == 1 and not scheduler:
        yield from (_run_experiment(experiment, keep_trees) for experiment in experiments)
        return
    with _open_dask_pool(scheduler, keep_trees) if scheduler else _open_process_pool(jobs, keep_trees) as pool:
        pending: deque[Any] = deque()
        for experiment in experiments:
            pending.append(pool.submit(experiment))
            if len(pending) > _MAX_PENDING_PER_WORKER * pool.size():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _run_experiment(experiment: Experiment, keep_trees: bool) -> list[Run]:
    return simulate_workload(experiment, prepare_workload(experiment), keep_trees)


def _run_with_classes(experiment: Experiment, classes: Mapping[str, type], keep_trees: bool) -> list[Run]:
    for name, algorithm in classes.items():
        set_class(name, algorithm)
    return _run_experiment(experiment, keep_trees)


@contextmanager
def _open_process_pool(jobs: int, keep_trees: bool) -> Iterator[_Pool]:
    """Yield a pool of ``jobs`` loky workers, which neither reimport ``__main__`` nor inherit locks through a fork."""

    def submit_experiment(experiment: Experiment) -> Any:
        if (kernels := (tuple(experiment.algorithms), experiment.twins)) not in compiled:
            warm_up(*kernels)  # Once here, or every worker would compile them.
            compiled.add(kernels)
        # A worker loads a class from a file itself. One from a notebook or a script is pickled by value.
        classes = {name: load_class(name) for name in experiment.algorithms if ":" in name and ".py:" not in name}
        return pool.submit(_run_with_classes, experiment, classes, keep_trees)

    pool, compiled = ProcessPoolExecutor(jobs), set[Any]()
    try:
        yield _Pool(submit_experiment, lambda: jobs)
    except BrokenExecutor:
        raise ValueError("a worker was killed, possibly out of memory; try fewer --jobs") from None
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def _open_dask_pool(address: str, keep_trees: bool) -> Iterator[_Pool]:
    """Yield a Dask pool at ``address``. Files are task results, not scattered, to survive a worker's loss."""
    try:
        import distributed
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    uploads: dict[str, Any] = {}

    def upload_once(name: str, serialize: Callable[[str], bytes]) -> Any:
        if name not in uploads:
            uploads[name] = client.submit(bytes, serialize(name))
        return uploads[name]

    def submit_experiment(experiment: Experiment) -> Any:
        inputs = {name: getattr(experiment, name) for name in _FILE_FIELDS}
        paths = {name: str(x) for name, x in inputs.items() if isinstance(x, (str, Path)) and os.path.exists(x)}
        files = {name: upload_once(path, lambda path: Path(path).read_bytes()) for name, path in paths.items()}
        classes = {name: upload_once(name, _pickle_class) for name in experiment.algorithms if ":" in name}
        pickled_experiment = pickle.dumps(experiment)
        return client.submit(
            _run_remote_experiment, __version__, pickled_experiment, files, classes, keep_trees, pure=False
        )

    try:
        client = distributed.Client(address, timeout=_SCHEDULER_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"waiting for a worker to connect to {address}", file=sys.stderr)
        try:
            yield _Pool(submit_experiment, lambda: max(1, len(client.nthreads())))
        except distributed.KilledWorker:
            raise ValueError("one sample has killed several workers, possibly out of memory") from None
        except distributed.CancelledError:
            raise ValueError(f"the scheduler at {address} was lost") from None


def _pickle_class(name: str) -> bytes:
    """Pickle the class ``name`` with the user modules that it uses. Workers need the installed libraries too."""
    algorithm_class = load_class(name)
    with ExitStack() as stack:
        for key, module in list(sys.modules.items()):
            path = getattr(module, "__file__", None)
            if isinstance(path, str) and path.endswith(".py") and is_user_file(path) and key == module.__name__:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(algorithm_class)
        except Exception as error:
            raise ValueError(f"the algorithm {name} cannot be sent to the workers: {error}") from None


def _run_remote_experiment(
    version: str, pickled_experiment: bytes, files: Mapping[str, bytes], classes: Mapping[str, bytes], keep_trees: bool
) -> list[Run]:
    if version != __version__:
        raise ValueError(f"a worker has OBSTA {__version__}, and this is {version}")
    experiment = pickle.loads(pickled_experiment)
    with _run_lock, tempfile.TemporaryDirectory() as directory:
        copies = {name: Path(directory, name + Path(getattr(experiment, name)).suffix) for name in files}
        for name, copy in copies.items():
            copy.write_bytes(files[name])
        try:
            loaded = {name: pickle.loads(data) for name, data in classes.items()}
            return _run_with_classes(replace(experiment, **copies), loaded, keep_trees)
        except (ValueError, ImportError) as error:
            text = str(error) if isinstance(error, ValueError) else f"a worker lacks a library: {error}"
            for name, copy in copies.items():
                text = text.replace(str(copy), str(getattr(experiment, name)))
            raise ValueError(text) from None
