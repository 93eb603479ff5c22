"""Runs a user-defined algorithm as a router, and validates each tree that it returns."""

import functools
import importlib
import importlib.util
import inspect
import os
import random
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx

from obsta_app.engine.kernels.arrays import SlotAccounting
from obsta_app.engine.ledger import commit_slot
from obsta_app.engine.network import Network
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.router import Router
from obsta_app.engine.tree import Node, Tree, build_bfs_tree

_LIBRARY_PREFIXES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<",
)
_classes: dict[str, Any] = {}


@dataclass(frozen=True)
class Context:
    """The ``context`` argument of a ``choose`` method that declares one. docs/simulator.md documents the fields."""

    alpha: float
    beta: float
    slot: int
    random: random.Random
    tolls: Mapping[tuple[Node, Node], float]
    cost: Callable[[Any], float]


def load_class(name: str) -> Any:
    """Load ``name``: ``module:Class`` or ``file.py:Class``. Searches the working directory last. Raises ValueError."""
    if name in _classes:
        return _classes[name]
    module_name, _, class_name = name.rpartition(":")
    try:
        if (
            module_name.endswith(".py")
            and (spec := importlib.util.spec_from_file_location(name, module_name))
            and spec.loader
        ):
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            sys.path += {os.getcwd()} - set(sys.path)
            module = importlib.import_module(module_name)
        algorithm_class = getattr(module, class_name)
    except Exception as error:
        raise ValueError(f"cannot load the algorithm {name}: {_format_error(error)}") from None
    return _classes.setdefault(name, _validate_class(name, algorithm_class))


def register_class(algorithm_class: Any) -> str:
    """Return a name for which ``load_class`` returns ``algorithm_class``. Raises ValueError if it is invalid."""
    if not isinstance(algorithm_class, type):
        raise ValueError(f"algorithm must be a name or a class, not {type(algorithm_class).__name__}")
    name = f"{algorithm_class.__module__}:{algorithm_class.__qualname__}"
    while (
        _classes.setdefault(name, _validate_class(name, algorithm_class)) is not algorithm_class
    ):  # A notebook defines a class many times.
        name += "'"
    return name


def _validate_class(name: str, algorithm_class: Any) -> Any:
    if not callable(getattr(algorithm_class, "choose", None)):
        raise ValueError(f"the algorithm {name} has no method choose(graph, source, members, previous)")
    return algorithm_class


def filter_arguments(name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of ``arguments`` that the constructor of the class ``name`` accepts."""
    accepted = _get_signature(load_class(name)).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    return {key: value for key, value in arguments.items() if takes_any or key in accepted}


def check_arguments(name: str, arguments: Mapping[str, Any]) -> None:
    """Raise ValueError if ``arguments`` lacks a required constructor parameter of the class ``name``."""
    try:
        _get_signature(load_class(name)).bind(**filter_arguments(name, arguments))
    except TypeError as error:
        raise ValueError(f"cannot instantiate the algorithm {name}: {error}") from None


def _get_signature(algorithm_class: Any) -> inspect.Signature:
    try:
        return inspect.signature(algorithm_class)
    except ValueError:  # A subclass of a built-in type may have none.
        return inspect.Signature()


def set_class(name: str, algorithm_class: Any) -> None:
    """Register ``algorithm_class`` under ``name``, in a process that cannot import it."""
    _classes[name] = algorithm_class


def is_user_file(path: str) -> bool:
    return not path.startswith(_LIBRARY_PREFIXES)


def _get_module_file(module: Mapping[str, Any]) -> str:
    """Return the ``__file__`` of ``module``. Unlike a code object's file name, it is preserved in a worker."""
    return module.get("__file__") or "<unknown>"


def _format_error(error: Exception) -> str:
    """Format ``error`` with the location of its innermost frame in user code."""
    lines = [(_get_module_file(frame.f_globals), line) for frame, line in traceback.walk_tb(error.__traceback__)]
    location = next((f"{path}:{line}: " for path, line in reversed(lines) if is_user_file(path)), "")
    return f"{location}{type(error).__name__}: {error}"


class _UserGraph:
    """The frozen graph that a user's algorithm receives. ``to_user`` and ``to_engine`` map its nodes."""

    def __init__(self, network: Network) -> None:
        self.to_user = {node: node for node in network.nodes}
        graph = nx.Graph()
        for node in network.nodes:
            user_node, attributes = network.originals.get(node) or (node, network.attributes.get(node, {}))
            self.to_user[node] = user_node
            branch_weight = network.arrays.branch_weight.item(network.index[node])
            graph.add_nodes_from([(user_node, {**attributes, "branch_weight": branch_weight})])
        graph.add_edges_from(
            (self.to_user[a], self.to_user[b], network.get_link_attributes(a, b)) for a, b, _ in network.iter_links()
        )
        graph.graph.update(network.graph_attributes)
        self.graph = nx.freeze(graph)
        self.to_engine = {user_node: node for node, user_node in self.to_user.items()}


_get_user_graph = functools.lru_cache(4)(_UserGraph)


def _relabel_tree(tree: Tree, names: Mapping[Node, Node]) -> Tree:
    return Tree(names[tree.root], {names[child]: names[parent] for child, parent in tree.parent.items()})


class _OrderedMembers(frozenset[Node]):
    """A member set that iterates in the graph's node order. A plain set of strings differs between processes."""

    order: list[Node]

    def __iter__(self) -> Iterator[Node]:
        return iter(self.order)


class CustomRouter(Router):
    """Adapts a user's class. Each group has its own instance, which can keep state between slots."""

    def __init__(self, name: str, network: Network, source: Node, parameters: Parameters) -> None:
        super().__init__(network, source, parameters)
        self._name = name
        self._algorithm: Any = None
        self._rng: random.Random | None = None

    def _choose_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        view = _get_user_graph(self.network)
        source = view.to_user[self.source]
        order = [view.to_user[self.network.nodes[index]] for index in accounting.members.tolist()]
        ordered = _OrderedMembers(order)
        ordered.order = order
        previous = _relabel_tree(self.tree, view.to_user)
        try:
            if self._algorithm is None:
                self._algorithm = load_class(self._name)(**filter_arguments(self._name, dict(self.parameters.extra)))
                if "context" in inspect.signature(self._algorithm.choose).parameters:
                    self._rng = random.Random(f"{self.parameters.seed} {source}")
            keywords = {"context": self._build_context(accounting, members, self._rng)} if self._rng else {}
            edges = _to_edge_list(self._algorithm.choose(view.graph, source, ordered, previous, **keywords))
        except Exception as error:
            raise ValueError(
                f"the algorithm {self._name} failed in slot {self.slot}: {_format_error(error)}"
            ) from error
        try:
            return _relabel_tree(_validate_tree(view.graph, source, ordered, edges), view.to_engine)
        except (ValueError, TypeError) as error:
            choose: Any = self._algorithm.choose
            location = (
                f"{_get_module_file(choose.__globals__)}:{choose.__code__.co_firstlineno}: "
                if hasattr(choose, "__code__")
                else ""
            )
            raise ValueError(
                f"the algorithm {self._name} returned no valid tree in slot {self.slot}: {location}{error}"
            ) from None

    def _build_context(self, accounting: SlotAccounting, members: frozenset[Node], rng: random.Random) -> Context:
        network = self.network
        view = _get_user_graph(network)
        to_user = view.to_user

        def get_cost(links: Any) -> float:
            tree = _validate_tree(
                view.graph, to_user[self.source], frozenset(map(to_user.get, members)), _to_edge_list(links)
            )
            return commit_slot(
                network, accounting, _relabel_tree(tree, view.to_engine), members, frozenset()
            ).total_cost

        arc_penalties = zip(network.arcs, accounting.penalty.tolist()) if len(accounting.penalty) else ()
        penalties = {(to_user[a], to_user[b]): penalty for (a, b), penalty in arc_penalties if penalty}
        return Context(accounting.alpha, accounting.beta, self.slot, rng, penalties, get_cost)


def _to_edge_list(links: Any) -> list[Any]:
    """Return the edges of ``links``: a NetworkX graph, a Tree or an iterable of edges."""
    if isinstance(links, (nx.Graph, Tree)):
        return list(links.edges() if isinstance(links, nx.Graph) else links.edges)
    return list(links) if isinstance(links, Iterable) else [links]


def _validate_tree(graph: nx.Graph, source: Node, members: frozenset[Node], edges: Iterable[Any]) -> Tree:
    """Return ``edges`` as a tree pruned to ``members``. Raises ValueError unless they form a tree that spans them."""
    subgraph = nx.Graph()
    subgraph.add_node(source)
    for edge in edges:
        try:
            a, b = edge
        except ValueError, TypeError:
            raise ValueError(f"{edge!r} is not a pair of nodes") from None
        if not graph.has_edge(a, b):
            raise ValueError(f"there is no link {a}-{b}")
        subgraph.add_edge(a, b)
    tree = build_bfs_tree(subgraph, source)
    if missing := [node for node in (*members, *subgraph) if node not in tree]:
        raise ValueError(f"node {missing[0]} is not connected to the source")
    if len(tree.parent) < subgraph.number_of_edges():
        raise ValueError("it has a cycle")
    return tree.prune(members)
