"""What all our elements share."""

from pathlib import Path
from typing import Any, ClassVar

import xtrack as xt

from ..files.safe_writing import require_known_format

FORMAT_KEY = "xspintune_format"
FORMAT_VERSION = 2


def headers(*names: str) -> list[Path]:
    """C headers beside the elements. xobjects pastes them in, so they need include guards."""
    return [Path(__file__).with_name(f"{name}.h") for name in names]


class SpinElement:
    """Mixin, to stand before ``xt.BeamElement``: allows compiling, and versions saved data."""

    allow_kernel_compilation = True
    allow_loss_refinement = True
    has_backtrack = True
    implied_by_format_1: ClassVar[dict[str, Any]] = {}  # the fields that came later

    def to_dict(self, **kwargs: Any) -> dict[str, Any]:
        saved = {**xt.BeamElement.to_dict(self, **kwargs), FORMAT_KEY: FORMAT_VERSION}
        return {**saved, "parent_name": self.parent_name} if hasattr(self, "parent_name") else saved

    @classmethod
    def from_dict(cls, dct: dict[str, Any], **kwargs: Any) -> Any:
        fields = dict(dct)
        version = fields.pop(FORMAT_KEY, FORMAT_VERSION)
        require_known_format(version, FORMAT_VERSION, f"The saved {cls.__name__}")
        if version == 1:
            fields = {**cls.implied_by_format_1, **fields}
        return xt.BeamElement.from_dict.__func__(cls, fields, **kwargs)
