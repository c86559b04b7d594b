"""A model with its trained formulas, to and from its part of a saved file."""

from typing import Any

from rrdph_jax.data.formulas.design import Design
from rrdph_jax.distributions.dph import DPH
from rrdph_jax.distributions.mdph import MDPH
from rrdph_jax.distributions.rrdph import RRDPH
from rrdph_jax.errors import StorageError
from rrdph_jax.laws.named import NamedLaw
from rrdph_jax.laws.registry import LAWS
from rrdph_jax.models.family import Family
from rrdph_jax.models.free_form import FreeFamily
from rrdph_jax.models.iem import IEM
from rrdph_jax.models.iem_family import EFFECTS, MOVES, IEMFamily
from rrdph_jax.results.saved_values import Section

# What version 2 of the format adds to an IEM, beside the rungs and the reward effects.
_OPTIONS = {"frailty": bool, "initial": str, "move_model": str, "least_reward": int}


def family_json(family: Family) -> dict[str, Any]:
    """An IEM's options and designs, or the distribution that a free-form fit started from."""
    model = family.model
    if isinstance(family, IEMFamily):
        options = {} if model.is_the_papers else {name: getattr(model, name) for name in _OPTIONS}
        return {
            "type": "IEM",
            "n_states": model.n_states,
            "reward_model": model.reward_model,
            "law": model.law,
            **options,
            **({"rungs": list(model.rungs)} if model.rungs else {}),
            **{block: design.to_json() for block, design in family.formulas.items()},
        }
    chain = {"initial": model.initial, "transition": model.transition, "exit": model.exit}
    if isinstance(model, RRDPH):
        law = model.reward_law
        if not isinstance(law, NamedLaw) or LAWS.get(law.name) is not type(law):
            raise StorageError(
                f"A file cannot hold {type(law).__name__}, a law of your own. Save its `params`."
            )
        return {"type": "RRDPH", **chain, "law": law.name, **law.parameters}
    if isinstance(model, MDPH):
        return {"type": "MDPH", **chain, "rewards": model.rewards}
    return {"type": "DPH", **chain}


def read_family(saved: Section) -> Family:
    """The inverse of `family_json`. The models' own constructors check the values."""
    kind = saved.choice("type", ("IEM", "DPH", "MDPH", "RRDPH"))
    if kind == "IEM":
        blocks = [*MOVES, EFFECTS] if EFFECTS in saved.entries else MOVES
        designs = {block: Design.from_json(saved.raw(block)) for block in blocks}
        has_options = bool(_OPTIONS.keys() & saved.entries.keys())
        options = {x: saved.get(x, kind) for x, kind in _OPTIONS.items() if has_options}
        if "rungs" in saved.entries:
            options["rungs"] = tuple(saved.array("rungs", None, kind=int).tolist())
        formulas: dict[str, Any] = {block: design.formula for block, design in designs.items()}
        model = IEM(
            n_states=saved.get("n_states", int),
            reward_model=saved.get("reward_model", str),
            law=saved.get("law", str),
            **formulas,
            **options,
        )
        return IEMFamily(model, *designs.values())
    initial = saved.array("initial", None)
    d = len(initial)
    transition = saved.array("transition", d, d)
    exit = saved.array("exit", d)
    if kind == "RRDPH":
        return FreeFamily(RRDPH(initial, transition, _read_law(saved, d), exit=exit))
    if kind == "MDPH":
        rewards = saved.array("rewards", d, None, kind=int)
        return FreeFamily(MDPH(initial, transition, rewards, exit=exit))
    return FreeFamily(DPH(initial, transition, exit=exit))


def _read_law(saved: Section, d: int) -> NamedLaw:
    law = LAWS[saved.choice("law", tuple(LAWS))]
    return law.restored({name: saved.array(name, d) for name in law.parameter_names()})
