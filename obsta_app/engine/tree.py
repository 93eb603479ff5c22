"""An immutable rooted tree over the nodes of the caller's graph."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

lazy import networkx as nx

Node = Any


class OriginalNode(NamedTuple):
    """A node's identifier and attributes in its topology file."""

    node: Node
    attributes: Mapping[str, Any]


@dataclass(frozen=True)
class Tree:
    """``parent`` maps every node but the root to its parent, and lists parents before their children."""

    root: Node
    parent: Mapping[Node, Node] = field(default_factory=dict)

    def __contains__(self, node: Node) -> bool:
        return node == self.root or node in self.parent

    @property
    def edges(self) -> list[tuple[Node, Node]]:
        """(parent, child) pairs, from the root down."""
        return [(parent, child) for child, parent in self.parent.items()]

    @property
    def branch_nodes(self) -> list[Node]:
        """The root, and every node with at least three neighbours."""
        children = Counter(self.parent.values())
        return [self.root, *(node for node in self.parent if children[node] > 1)]

    def has_link(self, a: Node, b: Node) -> bool:
        return self.parent.get(a) == b or self.parent.get(b) == a

    def prune(self, members: Iterable[Node]) -> Tree:
        """Return the subtree that spans those of ``members`` that are on the tree (the paper's ⊖, given who stays)."""
        needed = set()
        for node in members:
            while node in self.parent and node not in needed:
                needed.add(node)
                node = self.parent[node]
        if len(needed) == len(self.parent):
            return self
        return Tree(self.root, {child: parent for child, parent in self.parent.items() if child in needed})

    def graft(self, path: Iterable[Node]) -> Tree:
        """Return the tree plus ``path``, from a new node up to the first tree node on it (the paper's ⊕)."""
        branch = []
        for node in path:
            branch.append(node)
            if node in self:
                break
        branch.reverse()
        return Tree(self.root, {**self.parent, **dict(zip(branch[1:], branch))})

    def remove_subtrees(self, roots: Iterable[Node]) -> Tree:
        """Return the tree without the subtrees at ``roots``."""
        removed = set(roots)
        kept: dict[Node, Node] = {}
        for child, parent in self.parent.items():
            if child not in removed and (parent == self.root or parent in kept):
                kept[child] = parent
        return Tree(self.root, kept)


def build_bfs_tree(graph: nx.Graph, root: Node) -> Tree:
    """Return the breadth-first tree of the nodes of ``graph`` that ``root`` reaches."""
    return Tree(root, {child: parent for parent, child in nx.bfs_edges(graph, root)})
