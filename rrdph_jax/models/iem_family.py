"""An IEM whose formulas have learnt from data, and so whose parameters have names."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rrdph_jax.data import MAX_GROUPS, STEP, Design, Observations, Side, find_column, fold
from rrdph_jax.distributions import RRDPH, Moves, with_law
from rrdph_jax.fast import Layout
from rrdph_jax.laws import Recursion, Shifted
from rrdph_jax.models.ageing import Ages, Lives
from rrdph_jax.models.directions import UNMOVED, null_space, rounding, weigh
from rrdph_jax.models.family import SPREADS, Family, Geometry, GroupTerm, Theta
from rrdph_jax.models.iem_link import EFFECTS, MOVES, IEMLink, linear_blocks
from rrdph_jax.models.predictors import Logits, Shares, Sizes
from rrdph_jax.models.specification import Specification
from rrdph_jax.support import DataError, FormulaError, ParameterError, label, program

_CHAIN_BLOCKS = "inertia", "inertia_levels", "escalation", "escalation_levels", "initial"
# Past this, exp overflows, and the complement of a probability is 0.
_MOST_LOGIT = 700


class ByLevel(NamedTuple):
    """A block that depends on the level alone: its terms, and its matrix with a row for each."""

    terms: tuple[str, ...]
    matrix: np.ndarray


class IEMFamily(Family):
    """theta is the coefficients themselves.

    Args:
        model: The model.
        designs: Its trained formulas: of inertia, of escalation, and of any reward effects.
        focus: The position of the reward to focus on. See `Family.focuses`.

    Attributes:
        whole: The model. In a focus, `model` has that reward alone.
        parts: For each reward the model that has it alone, by the ending of its blocks.
        by_level: The blocks that depend on the level. For additive means the reward's rows are the
            bottom and the top, and where they could be additive but are constant there is one.
        first: The first reward's parameter that differs between the levels. Its block is "reward".
        shared: Its other parameters, each of which has a block of its own.
    """

    model: Specification

    def __init__(self, model: Specification, *designs: Design, focus: int | None = None) -> None:
        self.whole, self.designs, self.focus = model, designs, focus
        self.variables = model.variables
        self.last_step = max(1, *(design.last_step for design in designs))
        parts = {"" if k == focus else end: x for k, (end, x) in enumerate(model.parts.items())}
        order = sorted(range(len(parts)), key=lambda k: k != focus)
        self.endings = tuple(list(parts)[k] for k in order)
        self.parts = {ending: parts[ending] for ending in self.endings}
        self.reward_names = tuple(model.reward_names[k] for k in order if model.rewards)
        self.model = model if focus is None else parts[""]
        self.layout = Layout.joint([model.layout.parts[k] for k in order])
        self.first, *self.shared = self.layout.law.estimated

        effects = (EFFECTS + end for end, x in parts.items() if x.reward_effects is not None)
        self.formulas = dict(zip((*MOVES, *effects), designs, strict=True))
        moves = _move_levels(model)
        self.by_level = {f"{block}_levels": moves for block in MOVES}
        self.by_level["initial"] = _start_levels(model)
        self.by_level |= {f"reward{end}": _reward_levels(x) for end, x in parts.items()}

        named = {block: own.terms for block, own in (self.formulas | self.by_level).items()}
        terms = {block: named[block] for block in _CHAIN_BLOCKS}
        for ending, part in parts.items():
            _, *shared = part.layout.law.estimated
            if taken := [x.name for x in shared if x.name in (*_CHAIN_BLOCKS, "reward", EFFECTS)]:
                raise ParameterError(
                    f"An IEM has its own {taken[0]!r}. Rename that field of the law."
                )
            slopes = tuple(x for x in named.get(EFFECTS + ending, ()) if x != "Intercept")
            terms |= {"reward" + ending: named["reward" + ending], EFFECTS + ending: slopes}
            terms |= {x.name + ending: (x.term,) for x in shared}
        groups = {
            GroupTerm(block, column): tuple(own)
            for block, design in self.formulas.items()
            for column, own in design.groups.items()
        }
        self.groups = tuple(groups)
        terms[SPREADS] = tuple(x.name for x in groups)
        terms |= {x.name: own for x, own in groups.items()}
        self.terms = {block: own for block, own in terms.items() if own}
        if bare := [block for block in MOVES if block not in self.terms]:
            raise FormulaError(
                f"The formula of the {bare[0]} needs a coefficient. Keep the intercept."
            )

    @functools.cached_property
    def focuses(self) -> "tuple[IEMFamily, ...]":
        if self.model.rewards is None:
            return (self,)
        return tuple(IEMFamily(self.whole, *self.designs, focus=k) for k in range(len(self.parts)))

    def focused(self, link: IEMLink) -> IEMLink:
        """A link of the whole model, as this focus has it."""
        rewards = sorted(enumerate(link.rewards), key=lambda x: x[0] != self.focus)
        own = tuple(reward for _, reward in rewards)
        return dataclasses.replace(link, rewards=own, layout=self.layout, endings=self.endings)

    def renamed(self, focus: "IEMFamily") -> dict[str, str]:
        """For each block of a focus, its name here."""
        names = dict(zip(focus.terms, self.terms, strict=True))
        return names | dict(zip(focus.formulas, self.formulas, strict=True))

    def __eq__(self, other: object) -> bool:
        # JAX compares the static parts of a pytree, to see whether it can reuse a program.
        return isinstance(other, IEMFamily) and self._trained == other._trained

    def __hash__(self) -> int:
        return hash(self._trained)

    @property
    def _trained(self) -> tuple[Specification, tuple[Design, ...], int | None]:
        return self.whole, self.designs, self.focus

    @classmethod
    def train(cls, model: Specification, rows: Any, longest_time: int | None = None) -> "IEMFamily":
        """Learn the formulas' categories and transforms from covariates, or from observations."""
        frame, weights = rows, None
        if isinstance(rows, Observations):
            frame, weights = rows.stretches.covariates, rows.stretches.weights
            if rows.time is not None:
                longest_time = int(rows.time[rows.weights > 0].max(initial=1))
        formulas, last_step = model.formulas.values(), model.last_step(longest_time)
        trained = {x: Design.train(x, frame, weights, last_step) for x in dict.fromkeys(formulas)}
        return cls(model, *(trained[formula] for formula in formulas))

    @property
    def formula_blocks(self) -> tuple[str, ...]:
        """The blocks to which a formula gives terms, an offset or group effects."""
        formulas = self.formulas.items()
        return tuple(x for x, own in formulas if x in self.terms or own.offsets or own.groups)

    @property
    def has_effects(self) -> bool:
        """Whether covariates act on the first reward."""
        return EFFECTS + self.endings[0] in self.formula_blocks

    def is_category(self, column: Hashable) -> bool:
        return any(fold(x) == fold(column) for own in self.designs for x in own.category_variables)

    def offsets(self, block: str) -> tuple[str, ...]:
        """A formula's offsets, as they were written."""
        return self.formulas[block].offsets if block in self.formulas else ()

    def places(self, *blocks: str) -> tuple[int, ...]:
        """The positions in theta of these blocks, of which some may be absent."""
        return tuple(
            i for block in blocks for i, (own, _) in enumerate(self.labels) if own == block
        )

    def matrix(self, block: str, frame: pd.DataFrame) -> np.ndarray:
        """A formula's columns for these rows. It has none if the block is absent."""
        if block not in self.terms:
            return np.zeros((len(frame), 0))
        design = self.formulas[block]
        return design.matrix(frame)[:, np.isin(design.terms, self.terms[block])]

    def offset(self, block: str, frame: pd.DataFrame) -> np.ndarray:
        """The sum of a formula's offsets for each of these rows."""
        return self.formulas[block].offset(frame) if self.offsets(block) else np.zeros(len(frame))

    def members(self, block: str, frame: pd.DataFrame) -> np.ndarray:
        """The places in theta of these rows' group effects in a formula, a column for each term.

        Those of new groups follow theta's end, for each of the model's terms by turns.
        """
        terms = [x for x in self.groups if x.block == block]
        found = np.zeros((len(frame), len(terms)), int)
        for k, code in enumerate(self.formulas[block].members(frame) if terms else ()):
            seen = np.array(self.places(terms[k].name))
            turn = (code - len(seen)) % MAX_GROUPS * len(self.groups) + self.groups.index(terms[k])
            found[:, k] = np.where(code < len(seen), seen[0] + code, len(self.labels) + turn)
        return found

    def columns(self, block: str, frame: pd.DataFrame) -> np.ndarray:
        """A formula's `members`, `matrix` and `offset`, side by side."""
        return np.column_stack([x(block, frame) for x in (self.members, self.matrix, self.offset)])

    def _columns(self, frame: pd.DataFrame) -> list[np.ndarray]:
        return [self.columns(block, frame) for block in linear_blocks(self)]

    def _split(self, block: str, columns: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """The members among a formula's `columns`, if it has any, and the rest."""
        members, rest = np.hsplit(columns, [-1 - len(self.terms.get(block, ()))])
        return members.astype(int) if members.shape[1] else None, rest

    def link(self, frame: pd.DataFrame, held: np.ndarray) -> tuple[IEMLink, np.ndarray]:
        return self.joint_link([frame], held)

    def joint_link(
        self, frames: Sequence[Any], held: np.ndarray, ages: Ages | None = None, share: bool = True
    ) -> tuple[IEMLink, np.ndarray]:
        if self.layout.by_age:
            kind, same_moves = self._kinds(frames, self.formulas), self._kinds(frames, MOVES)
            ages = ages or Ages.from_start(len(kind), 0, self.last_step)
            lives, chain = Lives.of(kind, ages, same_moves if share else None)
            return self.link_of_lives(frames, lives), chain
        matrices = [np.vstack(own) for own in zip(*map(self._columns, frames), strict=True)]
        chain = label(*np.hstack(matrices).T)
        _, first_rows = np.unique(chain, return_index=True)
        return self._link(*(matrix[first_rows] for matrix in matrices)), chain

    def _kinds(self, frames: Sequence[pd.DataFrame], blocks: Iterable[str]) -> np.ndarray:
        """A number for each row, which rows share only if they are alike to these formulas."""
        kinds = [np.zeros(0, int)]
        for frame in frames:
            columns = (x for block in blocks for x in self.formulas[block].ingredients(frame))
            kinds.append(kinds[-1].max(initial=-1) + 1 + label(np.zeros(len(frame)), *columns))
        return np.concatenate(kinds)

    def link_of_lives(self, frames: Sequence[pd.DataFrame], lives: Lives) -> IEMLink:
        """The link with a chain for each of these rows and steps."""
        source, step = np.asarray(lives.source), np.maximum(lives.step, 1)
        starts = np.cumsum([0, *map(len, frames)])
        parts, order = [], []
        for frame, start in zip(frames, starts, strict=False):
            order.append(own := np.flatnonzero((source >= start) & (source < start + len(frame))))
            used = frame[list(dict.fromkeys(find_column(frame, x) for x in self.variables))]
            parts.append(self._columns(used.take(source[own] - start).assign(**{STEP: step[own]})))
        places = np.argsort(np.concatenate(order))
        link = self._link(*(np.vstack(own)[places] for own in zip(*parts, strict=True)))
        return dataclasses.replace(link, lives=lives)

    def at_last_visits(self, data: Observations) -> pd.DataFrame:
        """The covariates of each stretch, with the step of its last visit if that is one."""
        frame = data.stretches.covariates
        return frame.assign(**{STEP: Ages.of(data, 0).end}) if self.layout.by_age else frame

    def changing_moves(self, theta: Any, rows: Any, ages: Ages | None = None) -> Moves | None:
        if not self.layout.by_age:
            return None
        link, chain = self.joint_link([rows], self.held(None), ages)
        assert link.lives is not None
        dist = jax.device_get(_distributions(link, theta))
        return link.lives.moves(dist.transition, dist.exit, self.last_step)[chain]

    def baseline(self) -> IEMLink:
        """The link of one chain, for which every column but the intercepts is 0."""
        terms = ((*self.terms.get(block, ()), "offset") for block in linear_blocks(self))
        return self._link(*(np.array([[x == "Intercept" for x in own]], float) for own in terms))

    def baseline_distribution(self, theta: np.ndarray) -> RRDPH:
        """That chain's distribution."""
        return jax.tree.map(lambda x: x[0], _distributions(self.baseline(), theta))

    def _link(self, inertia: np.ndarray, escalation: np.ndarray, *effects: np.ndarray) -> IEMLink:
        initial = None
        if "initial" in self.terms:
            design = self.by_level["initial"].matrix[None]
            initial = Shares(design, np.zeros(design.shape[:2]), self.places("initial"), False, ())
        moves = self._move("inertia", inertia), self._move("escalation", escalation)
        rewards = tuple(map(self._reward, self.endings, self.layout.parts, effects))
        return IEMLink(*moves, rewards, initial, self.layout, endings=self.endings)

    def _move(self, block: str, matrix: np.ndarray) -> Logits:
        levels = self.by_level[f"{block}_levels"].matrix
        members, matrix = self._split(block, matrix)
        n_columns = len(levels)
        design = _side_by_side(matrix[:, None, :-1], levels[None])
        offset = np.repeat(matrix[:, -1:], n_columns, axis=1)
        separate = self.terms[block] == ("Intercept",) and not (levels.size or self.offsets(block))
        places = self.places(block, f"{block}_levels")
        common = design, offset, places, True, (1 / n_columns,) * n_columns
        return Logits(*common, separate and members is None, members=members)

    def _reward(self, ending: str, layout: Layout, effects: np.ndarray) -> Logits | Sizes:
        levels = self.by_level["reward" + ending].matrix
        first, *shared = layout.law.estimated
        per_chain = EFFECTS + ending in self.formula_blocks
        members, effects = self._split(EFFECTS + ending, effects)
        effects = effects[:, None] if per_chain else np.zeros((1, 1, 1))
        effects, offset = effects[..., :-1], effects[..., -1]
        # The levels that the first coefficient moves have a share of 1 between them.
        shares = (1 / float(levels[:, 0].sum()),) * len(levels)
        places = self.places(*(x + ending for x in ("reward", EFFECTS, *(x.name for x in shared))))
        columns = (first,) * len(levels) + tuple(shared)
        # A multiplier scales a dispersion with the means, so that a total keeps its shape.
        signs = np.array([x.sign * (x is first or x.scales) for x in columns])
        of_levels = np.pad(levels, ((0, len(shared)), (0, 0)))
        of_shared = np.eye(len(columns))[:, len(levels) :]
        design = _side_by_side(of_levels[None], effects * signs[:, None], of_shared[None])
        common = design, offset * signs, places, per_chain, shares + (1.0,) * len(shared)
        named: dict[str, Any] = {"signs": tuple(signs.tolist()), "members": members}
        # The grid's gradient gives the expected counts of a visit's steps, and so an M-step.
        if layout.own_recursion is Recursion.GRID:
            separate = self.parts[ending].reward_model != "linear" and not per_chain
            return Logits(*common, separate, choice=first, **named)
        return Sizes(*common, columns, self.parts[ending].layout.rungs, **named)

    def bind(self, data: Observations, held: np.ndarray) -> tuple[IEMLink, np.ndarray, np.ndarray]:
        if data.time is None or (data.has_several_rewards and not self.reward_names):
            raise DataError(
                "An IEM needs one time column and one reward column. For several rewards, give it "
                "rewards={name: Reward(...)}."
            )
        # A grid takes its law from the run of its moves.
        own = data.stretches
        has_grids = self.layout.axes and np.any(own.seen.any(1) & (np.asarray(own.time) > 1))
        link, chain = self.joint_link([own.covariates], held, self.ages(data), not has_grids)
        return link, chain, link.basis(lambda x: link.shares(x, chain, data), np.isnan(held))

    def ages(self, data: Observations) -> Ages:
        """The visits that the likelihood of these rows takes in. A deadline's lie past the end."""
        ages = Ages.of(data, np.minimum(data.window.steps_left(0), self.last_step))
        return ages._replace(until=np.where(data.runs.is_last, ages.until, -1))

    def theta(self, values: np.ndarray, held: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            raise ParameterError(f"Expected finite coefficients, got {self.unflatten(values)}.")
        return self.values(values, held)

    def values(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(held), theta, held)

    def jacobian(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        return np.eye(len(theta))

    def distribution(self, theta: Any, held: np.ndarray, rows: pd.DataFrame) -> RRDPH:
        link = self._link(*self._columns(rows))
        if np.isnan(theta).any():
            raise ParameterError("Expected finite coefficients. A fit that failed has none.")
        if np.any(link.inertia.with_groups(theta) > _MOST_LOGIT):
            raise ParameterError("inertia: expected less than 1, or the chain never ends")
        dist = _distributions(link, theta)
        law = dist.reward_law
        if not np.isfinite(law.nominal_mean()).all():
            raise ParameterError("reward: these coefficients give a visit an infinite mean.")
        return with_law(dist, Shifted(law, self.layout.least)) if self.layout.least else dist

    def draw_sides(
        self,
        theta: np.ndarray,
        rows: pd.DataFrame,
        time: np.ndarray,
        last: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Where subjects left, given their times and the levels of their last visits."""
        at_top = last > 0
        if self.model.n_states == 1:
            link = self._link(*self._columns(rows.assign(**{STEP: time})))
            at_top = rng.logistic(size=len(last)) < link.escalation.with_groups(theta)[:, 0]
        return np.where(at_top, Side.TOP, Side.BOTTOM)

    def geometry(
        self,
        link: IEMLink,
        chain: np.ndarray,
        data: Observations,
        theta: np.ndarray,
        basis: np.ndarray,
    ) -> Geometry:
        blocks = link.informed_cells(chain, data)
        all_slopes = []
        inner_slopes = []
        for cells in blocks.values():
            slopes = cells.slopes(basis)
            all_slopes.append(weigh(slopes, cells.shares))
            inner_slopes.append(slopes[cells.beyond(theta, cells.interior) == 0])
        hidden = null_space(np.vstack(all_slopes), UNMOVED)
        error = max(rounding(cells.design, basis[cells.places]) for cells in blocks.values())
        edge = null_space(np.vstack([*inner_slopes, hidden.T]), error)
        return Geometry(basis.shape[1] - hidden.shape[1], hidden, edge)


@program()
def _distributions(link: IEMLink, theta: Theta) -> RRDPH:
    table = link.chains(link.probabilities(theta)).table
    chain = jax.vmap(link.layout.unpack)(table)
    return jax.vmap(lambda x: RRDPH(x.initial, x.transition, x.law, exit=x.exit))(chain)


def _side_by_side(*designs: np.ndarray) -> np.ndarray:
    """Designs joined along their last axis, after the others are broadcast."""
    shape = np.broadcast_shapes(*(design.shape[:-1] for design in designs))
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in designs], axis=-1)


def _above_first(n_levels: int) -> ByLevel:
    """A coefficient for each level but the first."""
    terms = tuple(f"state {level}" for level in range(2, n_levels + 1))
    return ByLevel(terms, np.eye(n_levels)[:, 1:])


def _move_levels(model: Specification) -> ByLevel:
    if model.move_model == "linear":
        return ByLevel(("state",), np.arange(model.n_states, dtype=float)[:, None])
    return _above_first(model.n_states if model.move_model == "free" else 1)


def _start_levels(model: Specification) -> ByLevel:
    return _above_first(model.n_states if model.initial == "free" else 1)


def _reward_levels(model: Specification) -> ByLevel:
    levels = np.arange(1, model.n_states + 1)
    ones = np.ones(model.n_states)
    if model.reward_model == "additive":
        return ByLevel(("bottom", "top"), np.eye(2)[: model.n_states])
    if model.reward_model == "constant":
        could_be_additive = "additive" in model.layout.law.reward_models
        return ByLevel(("Intercept",), ones[: 1 if could_be_additive else None, None])
    if model.reward_model == "linear":
        return ByLevel(("Intercept", "state"), np.column_stack([ones, levels]))
    return ByLevel(tuple(f"state {level}" for level in levels), np.eye(model.n_states))
