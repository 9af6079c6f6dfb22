"""State that is kept in arrays while it is used, and as plain values in the saved JSON."""

import base64
from typing import Any, Self

import numpy as np
from pydantic_core import core_schema


class Storable:
    def stored(self) -> Any:
        raise NotImplementedError

    @classmethod
    def restored(cls, stored: Any) -> Self:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.stored() == other.stored()

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        writing = core_schema.plain_serializer_function_ser_schema(cls.stored)
        return core_schema.no_info_plain_validator_function(cls.restored, serialization=writing)


class Numbers(Storable):
    """An array, which is stored exactly."""

    def __init__(self, values: np.ndarray | None = None) -> None:
        self.values = np.empty(0) if values is None else values

    def stored(self) -> dict[str, Any]:
        return {"shape": [*self.values.shape], "bytes": base64.b64encode(self.values.astype("<f8").tobytes()).decode()}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        return cls(np.frombuffer(base64.b64decode(stored["bytes"]), "<f8").reshape(stored["shape"]).copy())
