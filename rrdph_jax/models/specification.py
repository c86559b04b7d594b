"""The Inertia-Escalation Model, as a user states it."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from rrdph_jax.data import (
    Observations,
    check_formula,
    fold,
    formula_variables,
    parse,
    with_step_for,
)
from rrdph_jax.fast import MAX_REWARD, MOST_RUNG, Layout, check_limits, coarser_rewards
from rrdph_jax.laws import LAWS, Recursion, RewardLaw, law_class
from rrdph_jax.support import (
    FormulaError,
    LimitError,
    ParameterError,
    Public,
    checked_count,
    option,
    setting,
)

REWARD_MODELS = ("free", "linear", "constant", "additive")
INITIALS = ("first", "free")
MOVE_MODELS = ("constant", "linear", "free")


_OF_A_REWARD = "law", "reward_model", "reward_effects", "frailty", "least_reward"
_TAKEN = "time", "subject", "exit"


@dataclasses.dataclass(frozen=True)
class Reward:
    """One of an IEM's several rewards. Each option means what it does for `IEM`.

    Args:
        law: The law of a visit's reward.
        reward_model: How it depends on the level. Additive means take the model's `rungs`.
        reward_effects: A formula for the log of a factor on its means.
        frailty: Whether each subject has a random factor of its own on this reward.
        least_reward: What every visit pays of it for certain.

    Raises:
        ParameterError: An option is not valid, or two do not go together.
        FormulaError: The formula is malformed or not allowed.

    Example:
        >>> both = {"deaths": rr.Reward("poisson", frailty=True), "truce": rr.Reward("bernoulli")}
        >>> rr.IEM(3, rewards=both).rewards["deaths"].reward_model
        'additive'
    """

    law: str | type[RewardLaw]
    reward_model: str | None = None
    reward_effects: str | None = None
    frailty: bool = False
    least_reward: int = 0

    def __post_init__(self) -> None:
        checked = Specification(**vars(self))
        vars(self).update({name: getattr(checked, name) for name in vars(self)})

    @classmethod
    def of(cls, model: "Specification") -> "Reward":
        """The reward of a model that has one."""
        return cls(*(getattr(model, name) for name in _OF_A_REWARD))


class Rewards(Mapping[str, Reward]):
    """Rewards by the names of their columns. Unlike a dict, it can be hashed."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping) or not given:
            raise ParameterError('rewards: expected a dict such as {"cost": rr.Reward("gamma")}.')
        for name, reward in given.items():
            if not isinstance(name, str) or not name or name in _TAKEN:
                raise ParameterError(
                    f"rewards: {name!r} cannot name a reward. Use the name of its column, which "
                    f"must be text, and none of {', '.join(_TAKEN)}."
                )
            if not isinstance(reward, Reward):
                raise ParameterError(f"rewards[{name!r}]: expected a Reward, got {reward!r}.")
        self._given = dict(given)

    def __getitem__(self, name: str) -> Reward:
        return self._given[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __eq__(self, other: object) -> bool:
        """Their order is that of the parameters, so it counts."""
        return isinstance(other, Mapping) and list(self.items()) == list(other.items())

    def __hash__(self) -> int:
        return hash(tuple(self.items()))

    def __repr__(self) -> str:
        return repr(self._given)


@dataclasses.dataclass(frozen=True)
class Specification(Public):
    """What `IEM` states, without `bind`, which needs the layers above this one."""

    _public: ClassVar[str] = "*fields variables bind"

    n_states: int = 5
    inertia: str = "1"
    escalation: str = "1"
    reward_model: str | None = None
    law: str | type[RewardLaw] = "geometric"
    _: dataclasses.KW_ONLY
    reward_effects: str | None = None
    frailty: bool = False
    initial: str = "first"
    move_model: str = "constant"
    rungs: tuple[int, ...] | None = None
    least_reward: int = 0
    rewards: Mapping[str, Reward] | None = None

    def __repr__(self) -> str:
        return f"IEM({', '.join(f'{name}={x!r}' for name, x in self.arguments.items())})"

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that make this model, without those of the other way to state rewards."""
        unused = ("rewards",) if self.rewards is None else _OF_A_REWARD
        return {
            x.name: getattr(self, x.name) for x in dataclasses.fields(self) if x.name not in unused
        }

    @property
    def options(self) -> dict[str, Any]:
        """`arguments` as plain values. Each of several rewards has its own, such as "law.cost"."""
        found = self.arguments
        for name, reward in found.pop("rewards", {}).items():
            found |= {f"{option}.{name}": x for option, x in vars(reward).items()}
        return found

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_states", checked_count(self.n_states, "n_states", least=1))
        if self.rewards is not None:
            self._check_several()
            return
        self._check_law()
        if self.reward_model is None:
            object.__setattr__(self, "reward_model", law_class(self.law).reward_models[0])
        self._check_choice("reward_model", REWARD_MODELS)
        self._check_choice("initial", INITIALS)
        self._check_choice("move_model", MOVE_MODELS)
        if not isinstance(self.frailty, bool | np.bool_):
            raise ParameterError(f"frailty must be True or False; got {self.frailty!r}.")
        object.__setattr__(self, "frailty", bool(self.frailty))
        self._check_rewards()
        check_limits(Layout(self.n_states, self._reward_law, ()), 0, 0, 0)
        object.__setattr__(self, "rungs", self._checked_rungs())
        object.__setattr__(self, "least_reward", self._checked_least_reward())
        for formula in self.formulas.values():
            check_formula(formula)
        self._check_steps()

    def _check_steps(self) -> None:
        if self.reward_effects is not None and parse(self.reward_effects).last_steps:
            raise FormulaError(
                f"step(), or the time, can stand in {option('inertia')} and "
                f"{option('escalation')}, and not in {option('reward_effects')}."
            )
        if len(given := self._last_steps - {None}) > 1:
            raise FormulaError(
                f"A model's step stops growing at one time; got {' and '.join(map(str, given))}. "
                "For an earlier bend, write minimum(step(), 12)."
            )

    @property
    def _last_steps(self) -> set[int | None]:
        return parse(self.inertia).last_steps | parse(self.escalation).last_steps

    def last_step(self, longest_time: int | None) -> int:
        """The time at which `step()` stops growing, given the longest one that there is."""
        found = max(self._last_steps - {None}, default=longest_time if self._last_steps else 1)  # type: ignore[type-var]
        if found is None:
            raise ParameterError(
                "Without data, step() does not know where to stop growing. Write that time in it, "
                "as in step(72), or pass max_time."
            )
        check_limits(self.layout, 0, found, 0)
        return max(found, 1)

    def for_rows(self, rows: object) -> Self:
        """The model as it reads for these rows. In histories, the time column means `step()`."""
        if not isinstance(rows, Observations) or rows.readings is None:
            return self

        def written(formula: str) -> str:
            return with_step_for(formula, lambda x: fold(x) == fold(rows.columns["time"]))

        moves = {"inertia": written(self.inertia), "escalation": written(self.escalation)}
        return dataclasses.replace(self, **moves)  # type: ignore[arg-type]

    def _check_several(self) -> None:
        object.__setattr__(self, "rewards", rewards := Rewards(self.rewards))
        if given := [x for x in _OF_A_REWARD if getattr(self, x) != getattr(Specification, x)]:
            raise ParameterError(
                f"With rewards, give {given[0]} to each Reward and not to the IEM."
            )
        if self.rungs is not None and all(x.reward_model != "additive" for x in rewards.values()):
            raise ParameterError(f"{option('rungs')} needs a reward with additive means.")
        rungs = [x.rungs for x in self.parts.values() if x.rungs]
        object.__setattr__(self, "rungs", rungs[0] if rungs else None)

    @property
    def parts(self) -> dict[str, Self]:
        """For each reward the model that has it alone, by the ending of its blocks' names."""
        if self.rewards is None:
            return {"": self}
        return {
            f".{name}": dataclasses.replace(
                self,
                rewards=None,
                rungs=self.rungs if own.reward_model == "additive" else None,
                **vars(own),
            )
            for name, own in self.rewards.items()
        }

    @property
    def reward_names(self) -> tuple[str, ...]:
        """The keys of `rewards`, if it was given."""
        return tuple(self.rewards or ())

    def _check_law(self) -> None:
        """A class of the library's own is kept by its name."""
        law = self.law
        if not (isinstance(law, type) and issubclass(law, RewardLaw)):
            self._check_choice("law", tuple(LAWS))
            return
        law.check_estimable()
        object.__setattr__(self, "law", next((x for x in LAWS if law_class(x) is law), law))

    def _check_choice(self, name: str, choices: tuple[str, ...]) -> None:
        if (got := getattr(self, name)) not in choices:
            raise ParameterError(f"{name} must be one of {', '.join(choices)}; got {got!r}.")

    def _check_rewards(self) -> None:
        law = self._reward_law
        if self.reward_model in law.reward_models:
            return
        works = [setting("reward_model", name) for name in law.reward_models]
        if self.rungs is not None:
            works = [setting("reward_model", "additive")] * ("additive" in law.reward_models)
        if self.reward_model == "additive" or not works:
            works.append(setting("law", "negative_binomial"))
        what = "Frailty" if self.frailty else f"The {self.law_name} law"
        given = setting("reward_model", str(self.reward_model))
        raise ParameterError(f"{what} does not go with {given}. Use {' or '.join(works)}.")

    def _checked_least_reward(self) -> int:
        if isinstance(self.least_reward, int | np.integer) and self.least_reward > MAX_REWARD:
            raise LimitError(
                f"{option('least_reward')} is past the limit of {MAX_REWARD:,}. Count it and the "
                f"{coarser_rewards()}."
            )
        least = checked_count(self.least_reward, "least_reward")
        if least and not law_class(self.law).takes_least_reward:
            raise ParameterError(
                f"{option('least_reward')} needs {setting('law', 'negative_binomial')} or poisson."
            )
        return least

    def _checked_rungs(self) -> tuple[int, ...] | None:
        """In their lowest terms, and None if they are even."""
        if self.rungs is None:
            return None
        if self.reward_model != "additive":
            needs = setting("reward_model", "additive")
            if "additive" not in self._reward_law.reward_models:
                needs += f" and a law that has it, such as {setting('law', 'negative_binomial')}"
            raise ParameterError(f"{option('rungs')} needs {needs}.")
        if self.n_states == 1:
            raise ParameterError(f"One level has no steps. Leave out {option('rungs')}.")
        rungs = np.asarray(self.rungs)
        is_list = rungs.shape == (self.n_states,) and rungs.dtype.kind in "iu"
        if not (
            is_list and np.all(rungs[1:] >= rungs[:-1]) and 0 == rungs[0] < rungs[-1] <= MOST_RUNG
        ):
            raise ParameterError(
                f"{option('rungs')}: expected {self.n_states} whole numbers that start at 0, never "
                f"fall, and end between 1 and {MOST_RUNG}; got {self.rungs!r}."
            )
        lowest = tuple((rungs // np.gcd.reduce(rungs)).tolist())
        return None if lowest == tuple(range(self.n_states)) else lowest

    @property
    def law_name(self) -> str:
        """The law's name, which for a law of your own is that of its class."""
        return self.law if isinstance(self.law, str) else self.law.__name__

    @property
    def _reward_law(self) -> type[RewardLaw]:
        law = law_class(self.law).with_frailty() if self.frailty else law_class(self.law)
        if law is None:
            others = " or poisson" if self.least_reward else ", poisson or gamma"
            raise ParameterError(
                f"The {self.law_name} law has no frailty. Use {setting('law', 'negative_binomial')}"
                f"{others}, with {setting('reward_model', 'additive')}."
            )
        return law

    @property
    def layout(self) -> Layout:
        """How the model's chains are stored."""
        if self.rewards is not None:
            # Beside others, any law that is the same at each level lies on the ladder.
            flat = (0,) * self.n_states if len(self.rewards) > 1 else None
            layouts = [
                dataclasses.replace(x.layout, rungs=x.layout.rungs or flat)
                if x.reward_model == "constant"
                else x.layout
                for x in self.parts.values()
            ]
            return Layout.joint(layouts)
        law = self._reward_law
        on_a_line = {
            "additive": self.rungs or tuple(range(self.n_states)),
            "constant": (0,) * self.n_states,
        }
        rungs = on_a_line.get(str(self.reward_model)) if "additive" in law.reward_models else None
        by_age = bool(self._last_steps)
        if by_age and (self.reward_model == "constant" or self.n_states == 1):
            rungs = on_a_line["constant"]
        return Layout(self.n_states, law, (-1, 0, 1), rungs, self.least_reward, by_age=by_age)

    @property
    def formulas(self) -> dict[str, str]:
        """Each formula that was given, by its block."""
        effects = {f"reward_effects{end}": x.reward_effects for end, x in self.parts.items()}
        moves = {"inertia": self.inertia, "escalation": self.escalation}
        return moves | {block: x for block, x in effects.items() if x is not None}

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates that the formulas use."""
        names = (name for formula in self.formulas.values() for name in formula_variables(formula))
        return tuple(dict.fromkeys(names))

    @property
    def has_offsets(self) -> bool:
        """Whether a formula has a term such as `offset(log(exposure))`."""
        return any(parse(formula).offsets for formula in self.formulas.values())

    @property
    def is_the_papers(self) -> bool:
        """Whether this is the paper's own model, with none of the options that extend it."""
        plain = type(self)(
            self.n_states, self.inertia, self.escalation, self.reward_model, self.law
        )
        return self == plain and self.layout.recursion is Recursion.GRID
