"""The `pool` and `limits` sections of the settings."""

from functools import cached_property
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from blast_agent.context.fields import recipe_name
from blast_agent.userfiles import Strict

LIMITED = {
    "width_mm": ("width", 1, "mm"),
    "width_px": ("width", 0, "pixels"),
    "area_mm2": ("area", 2, "mm²"),
    "area_px": ("area", 0, "pixels"),
    "peak": ("peak", 0, ""),
}
"""For each key: the measure, the power of the pixel scale that converts it, and the unit."""


class PoolSettings(Strict):
    """The size of a source pixel on the part in mm, and the pixel value at the pool's edge."""

    pixel_mm: float | None = Field(default=None, ge=1e-6, le=1000)
    level: float | None = None


class Band(Strict):
    """The allowed range of one measure."""

    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"`min` ({self.min:g}) must be below `max` ({self.max:g})")
        return self


class Limits(Strict):
    """One set of fixed limits, and the seconds for which one must be broken to raise an alarm."""

    width_mm: Band | None = None
    width_px: Band | None = None
    area_mm2: Band | None = None
    area_px: Band | None = None
    peak: Band | None = None
    signals: dict[str, Band] = Field(default={})
    hold_s: float = Field(default=2, ge=0.05, le=3600)

    @field_validator("signals", mode="before")
    @classmethod
    def _may_be_left_empty(cls, section: Any) -> Any:
        return {} if section is None else section

    @property
    def bands(self) -> dict[str, Band]:
        return {key: band for key in LIMITED if (band := getattr(self, key))}


class LimitSettings(Limits):
    """The limits for any recipe that has none of its own under `recipes`."""

    recipes: dict[str, Limits] = Field({}, max_length=200)

    @field_validator("recipes", mode="before")
    @classmethod
    def _names_that_a_machine_can_send(cls, recipes: Any) -> Any:
        if not isinstance(recipes, dict):
            return recipes or {}
        return {recipe_name(name): limits or {} for name, limits in recipes.items()}

    def listed_as(self, recipe: str | None) -> str | None:
        """The name under `recipes` that fits the machine's, in any case. None if there is none."""
        if recipe is None or recipe in self.recipes:
            return recipe
        # A machine's recipe 7.0 arrives as "7", and the settings may list it either way.
        return self._folded.get(recipe.casefold()) or self._folded.get(f"{recipe}.0")

    def of(self, recipe: str | None) -> Limits:
        """The limits that apply to `recipe`."""
        return self._in_force[self.listed_as(recipe)]

    def cover(self, recipe: str | None) -> bool:
        """Whether any limit applies to `recipe`."""
        return bool((limits := self.of(recipe)).signals or limits.bands)

    @cached_property
    def _folded(self) -> dict[str, str]:
        return {name.casefold(): name for name in self.recipes}

    @cached_property
    def _in_force(self) -> dict[str | None, Limits]:
        """A recipe keeps the general limit on each signal that it does not name.

        It keeps those on the pool too if it sets something else but none of them. One that is left empty has none.
        """
        general = Limits(**self.bands, signals=self.signals, hold_s=self.hold_s)
        in_force: dict[str | None, Limits] = {None: general}
        for name, own in self.recipes.items():
            kept = self.bands if own.model_fields_set and own.model_fields_set.isdisjoint(LIMITED) else {}
            in_force[name] = own.model_copy(update={**kept, "signals": self.signals | own.signals})
        return in_force

    @property
    def given(self) -> bool:
        """Whether any limit is set."""
        return any(limits.bands or limits.signals for limits in (self, *self.recipes.values()))

    @property
    def need_a_scale(self) -> bool:
        """Whether any limit is in mm, and so needs `pool.pixel_mm`."""
        return any(LIMITED[key][1] for limits in (self, *self.recipes.values()) for key in limits.bands)
