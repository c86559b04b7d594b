"""The model within a saved fit, as JSON and back."""

from typing import Any

from rrdph_jax.data import Design
from rrdph_jax.distributions import DPH, MDPH, RRDPH
from rrdph_jax.inference import IEM
from rrdph_jax.laws import LAWS, NamedLaw, law_class
from rrdph_jax.models import EFFECTS, MOVES, Family, FreeFamily, IEMFamily, Reward
from rrdph_jax.results.storage.saved_values import Section
from rrdph_jax.support import StorageError

# What version 2 of the format adds to an IEM, beside the rungs and the reward effects.
_OPTIONS = {"frailty": bool, "initial": str, "move_model": str, "least_reward": int}
_REWARD = {"law": str, "reward_model": str, "frailty": bool, "least_reward": int}


def named_law(law: type) -> type[NamedLaw]:
    """The law, if it is one of the library's own."""
    if law not in map(law_class, LAWS):
        raise StorageError(
            f"A file cannot hold {law.__name__}, a law of your own. Save its `params`."
        )
    return law


def family_json(family: Family) -> dict[str, Any]:
    """An IEM's options and designs, or the distribution that a free-form fit started from."""
    model = family.model
    if isinstance(family, IEMFamily):
        for part in model.parts.values():
            named_law(law_class(part.law))
        options = {} if model.is_the_papers else {name: getattr(model, name) for name in _OPTIONS}
        paying = {"reward_model": model.reward_model, "law": model.law}
        if model.rewards is not None:
            # A list, since the order of the rewards counts and that of an object's keys does not.
            paying = {"rewards": [{"name": name, **vars(x)} for name, x in model.rewards.items()]}
        return {
            "type": "IEM",
            "n_states": model.n_states,
            **paying,
            **options,
            **({"rungs": list(model.rungs)} if model.rungs else {}),
            **{block: design.to_json() for block, design in family.formulas.items()},
        }
    chain = {"initial": model.initial, "transition": model.transition, "exit": model.exit}
    if isinstance(model, RRDPH):
        law = named_law(type(model.reward_law))
        fields = {name: getattr(model.reward_law, name) for name in law.field_names()}
        return {"type": "RRDPH", **chain, "law": law.name, **fields}
    if isinstance(model, MDPH):
        return {"type": "MDPH", **chain, "rewards": model.rewards}
    return {"type": "DPH", **chain}


def read_family(saved: Section) -> Family:
    """The inverse of `family_json`. The models' own constructors check the values."""
    kind = saved.choice("type", ("IEM", "DPH", "MDPH", "RRDPH"))
    if kind == "IEM":
        return _read_iem(saved)
    initial = saved.array("initial", None)
    d = len(initial)
    transition = saved.array("transition", d, d)
    exit = saved.array("exit", d)
    if kind == "RRDPH":
        law = law_class(saved.choice("law", LAWS))
        fields = {name: saved.array(name, d) for name in law.field_names()}
        return FreeFamily(RRDPH(initial, transition, law.restored(fields), exit=exit))
    if kind == "MDPH":
        rewards = saved.array("rewards", d, None, kind=int)
        return FreeFamily(MDPH(initial, transition, rewards, exit=exit))
    return FreeFamily(DPH(initial, transition, exit=exit))


def _read_iem(saved: Section) -> IEMFamily:
    def formula(block: str) -> str | None:
        return (
            Design.from_json(saved.raw(block)).formula if block in saved or block in MOVES else None
        )

    has_options = any(name in saved for name in _OPTIONS)
    options: dict[str, Any] = {x: saved.get(x, kind) for x, kind in _OPTIONS.items() if has_options}
    if "rungs" in saved:
        options["rungs"] = tuple(saved.array("rungs", None, kind=int).tolist())
    options |= {block: formula(block) for block in (*MOVES, EFFECTS)}
    if "rewards" in saved:
        options["rewards"] = {}
        for own in saved.sections("rewards"):
            name, fields = own.get("name", str), {x: own.get(x, k) for x, k in _REWARD.items()}
            options["rewards"][name] = Reward(**fields, reward_effects=formula(f"{EFFECTS}.{name}"))
    else:
        options |= {name: saved.get(name, str) for name in ("reward_model", "law")}
    model = IEM(saved.get("n_states", int), **options)
    return IEMFamily(model, *(Design.from_json(saved.raw(block)) for block in model.formulas))
