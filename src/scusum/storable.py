"""State that is kept in arrays while it is used, and as plain values in the saved JSON."""

from typing import Any, Self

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
