"""A tree that ArviZ before version 1 takes for its own ``InferenceData``.

That ArviZ, the only one for Python 3.11, knows no ``DataTree``. It wants ``groups()`` to list the
groups, and each of them to be a ``Dataset``.
"""

import importlib
import importlib.util
import warnings
from collections.abc import Mapping
from typing import Any

import xarray


def tree_of(groups: Mapping[str, xarray.Dataset]) -> xarray.DataTree:
    """Return a tree that the installed ArviZ, if any, works on."""
    if importlib.util.find_spec("arviz") is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # its announcement of version 1
            arviz = importlib.import_module("arviz")
        if arviz.__version__.startswith("0."):
            arviz.InferenceData.register(Tree)
            return Tree.from_dict(groups)
    return xarray.DataTree.from_dict(groups)


class _Paths(tuple[str, ...]):
    """The paths of a tree's nodes; when called, the names of its groups."""

    def __call__(self) -> list[str]:
        return [path.lstrip("/") for path in self if path != "/"]


class Group(xarray.Dataset):  # type: ignore[no-untyped-call]
    """A node's data, with what else the node has. Setting or deleting changes both."""

    __slots__ = ("_node",)
    _node: xarray.DataTree

    @classmethod
    def of(cls, node: xarray.DataTree) -> "Group":
        """Wrap a node without copying its arrays."""
        group = cls(node.dataset.data_vars, node.dataset.coords)
        group._node, group._attrs = node, node.attrs
        return group

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or not hasattr(xarray.DataTree, name):
                raise
            return getattr(self._own_node(), name)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        self._own_node().dataset = xarray.Dataset(self.data_vars, self.coords, self.attrs)

    def __delitem__(self, key: Any) -> None:
        super().__delitem__(key)
        self._own_node().dataset = xarray.Dataset(self.data_vars, self.coords, self.attrs)

    def _own_node(self) -> xarray.DataTree:
        if hasattr(self, "_node"):
            return self._node
        # What was derived from a group belongs to no tree.
        return xarray.DataTree(xarray.Dataset(self.data_vars, self.coords, self.attrs))


class Tree(xarray.DataTree):  # type: ignore[no-untyped-call]
    """A ``DataTree`` whose leaves come out as ``Group``."""

    @property
    def groups(self) -> _Paths:
        """The paths of all nodes."""
        return _Paths(super().groups)

    def __getitem__(self, key: Any) -> Any:
        return _shown(super().__getitem__(key))

    def __getattr__(self, name: str) -> Any:
        return _shown(super().__getattr__(name))


def _shown(item: Any) -> Any:
    return Group.of(item) if isinstance(item, xarray.DataTree) and item.is_leaf else item
