"""What a class declares about itself, and when a subclass loses that."""

from typing import Any, ClassVar


class Declares:
    """A base whose declarations hold only for the methods that they were made about.

    `assumes` maps each declared attribute to those methods. A subclass that overrides one of them,
    and does not declare the attribute again, gets the attribute's most general version back. So
    does an object on which one of them is assigned, unless the attribute is a property.
    """

    assumes: ClassVar[dict[str, tuple[str, ...]]] = {}
    _resting_on: ClassVar[dict[str, list[str]]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._resting_on = {}
        for name, methods in cls.assumes.items():
            for method in methods:
                cls._resting_on.setdefault(method, []).append(name)
            nearest = next(each for each in cls.__mro__ if name in vars(each))
            if any(_is_replaced(method, nearest, cls) for method in methods):
                setattr(cls, name, _most_general(cls, name))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        for declared in self._resting_on.get(name, ()):
            general = _most_general(type(self), declared)
            if not isinstance(general, property):
                super().__setattr__(
                    declared, general.__get__(self) if callable(general) else general
                )


def _is_replaced(method: str, declarer: type, heir: type) -> bool:
    original = getattr(declarer, method, None)
    is_written = original is not None and not getattr(original, "__isabstractmethod__", False)
    return is_written and getattr(heir, method) is not original


def _most_general(cls: type, name: str) -> Any:
    return next(
        vars(each)[name]
        for each in reversed(cls.__mro__)
        if name in vars(each) and issubclass(each, Declares)
    )
