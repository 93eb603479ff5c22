"""A mutable tree between two slots. A join or a leave takes time proportional to its path length."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from obsta_app.engine.tree import Node, Tree

# Up to this node count, scanning for a node's children takes less time and memory than maintaining child counts.
_MAX_SCAN_SIZE = 40


class LiveTree:
    """A copy-on-write tree: it shares the immutable ``tree`` until its first modification."""

    __slots__ = ("_children", "_snapshot", "members", "parent", "root")

    def __init__(self, tree: Tree, members: frozenset[Node]) -> None:
        self.root = tree.root
        self.parent: Any = tree.parent
        self.members: Any = members
        self._children: Counter[Node] | None = None
        self._snapshot: tuple[Tree, frozenset[Node]] | None = tree, members

    def __contains__(self, node: Node) -> bool:
        return node in self.parent or node == self.root

    def get_snapshot(self) -> tuple[Tree, frozenset[Node]]:
        if self._snapshot is None:
            self._snapshot = Tree(self.root, self.parent), frozenset(self.members)
        return self._snapshot

    def graft(self, path: Sequence[Node]) -> None:
        """Add ``path``, which starts on the tree, and make its last node a member."""
        self._make_mutable()
        self.parent.update(zip(path[1:], path))
        self.members[path[-1]] = None
        if self._children is not None:
            self._children.update(path[:-1])

    def prune(self, member: Node) -> list[Node]:
        """Remove ``member``. Return the nodes that served no other member, from the leaf up."""
        self._make_mutable()
        if self._children is None and len(self.parent) > _MAX_SCAN_SIZE:
            self._children = Counter(self.parent.values())
        self.members.pop(member, None)
        parent, children, removed, node = self.parent, self._children, [], member
        while node in parent and node not in self.members:
            if node in parent.values() if children is None else children[node]:
                break
            removed.append(node)
            node = parent.pop(node)
            if children is not None:
                children[node] -= 1
        return removed

    def _make_mutable(self) -> None:
        if self._snapshot:
            self.parent, self.members, self._snapshot = dict(self.parent), dict.fromkeys(self.members), None
