"""This module links an element to the one before it, each time that xtrack builds a tracker."""

import inspect
from collections.abc import Sequence
from typing import Any

import xtrack as xt
from xtrack.tracker_data import TrackerData

from ..errors import SpinError


class LinkedToParent:
    """This is a mixin for an element with a field ``_parent``, which each new tracker points to
    the element at `parent_place`. Until the line is edited, that is the one called ``parent_name``.

    Python sees only the parent's bare data there, so tables take no length or strength from it.
    """

    allow_rot_and_shift = False
    rot_and_shift_from_parent = False
    _rename = {"_parent": "_link"}
    _skip_in_to_dict = ["_parent"]
    _force_moveable = True
    _followed: tuple[Any, Any] = None, None
    _xobject: Any
    parent_name: str

    @staticmethod
    def parent_place(elements: Sequence[Any], index: int) -> int | None:
        """Where the parent of the element at `index` stands, or None if it has none."""
        raise NotImplementedError

    @property
    def _parent(self) -> Any:
        # xtrack's tables ask for it hundreds of times, and following the pointer is slow.
        if self._followed[0] is not self._xobject:
            self._followed = self._xobject, self._xobject._parent
        return self._followed[1]

    @_parent.setter
    def _parent(self, element: Any) -> None:
        data = self._xobject
        if element._XoStruct not in type(data)._parent.ftype._reftypes:
            element = xt.Multipole(_buffer=data._buffer)  # xtrack insists on some parent
        data._parent, self._followed = element._xobject, (None, None)
        tracker = _tracker_being_built()
        if not hasattr(tracker, "_is_linked_by_place"):
            tracker._is_linked_by_place = True
            _link_by_place(tracker)

    def _unlinked(self, **where: Any) -> Any:
        # A plain copy would drag a copy of the parent along.
        data = self._xobject
        names = (field.name for field in data._fields if field.name != "_parent")
        return type(data)(**{name: getattr(data, name) for name in names}, **where)

    def move(self, **where: Any) -> None:
        self._xobject = self._unlinked(**where)

    def copy(self, **where: Any) -> Any:
        if where.get("_buffer") is None and where.get("_context") is None:
            where["_context"] = self._xobject._buffer.context
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _followed=(None, None), _xobject=self._unlinked(**where))
        return twin

    def __getstate__(self) -> Any:
        return xt.BeamElement.__getstate__(self), self.parent_name

    def __setstate__(self, state: Any) -> None:
        data, self.parent_name = state
        xt.BeamElement.__setstate__(self, data)


def _tracker_being_built() -> TrackerData:
    """xtrack tells an element nothing of its neighbours, so they are read from its caller."""
    frame = inspect.currentframe()
    while frame is not None:
        if isinstance(caller := frame.f_locals.get("self"), TrackerData):
            return caller
        frame = frame.f_back
    raise SpinError(
        f"xtrack {xt.__version__} builds its trackers in a way that xspintune does not know, so "
        "a spin correction cannot find its magnet. Upgrade xspintune."
    )


def _link_by_place(tracker: TrackerData) -> None:
    """Give the tracker its own copy of each element that no longer stands after its parent.

    The element itself is not changed, since other places and other lines may hold it too.
    """
    elements = tracker._elements
    for index, element in enumerate(elements):
        if not isinstance(element, LinkedToParent):
            continue
        place = element.parent_place(elements, index)
        if place is None or elements[place] is not tracker._element_dict[element.parent_name]:
            copied = element._unlinked(_buffer=tracker._buffer)
            if place is not None:
                copied._parent = elements[place]._xobject
            tracker._element_ref_data.elements[index] = copied
