"""What is settled before the sampler is compiled: the method, and a concrete model's tables."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import as_one_array, jit
from inma_jax._core.contexts import concretely, standard_promotion
from inma_jax.model.base import Model, check_model
from inma_jax.model.inar import INAR
from inma_jax.model.inma import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.thinned import Thinned
from inma_jax.sampling.engine.inar_field import BurnIn, choose_burn_in
from inma_jax.sampling.engine.joint.chain import Chain, is_joint
from inma_jax.sampling.engine.joint.field import Trips
from inma_jax.sampling.engine.joint.layout import JointTables
from inma_jax.sampling.engine.joint.on_host import build_on_host, trimmed
from inma_jax.sampling.engine.kept import kept
from inma_jax.sampling.engine.plan import Method, Plan, as_float64, make_plan
from inma_jax.sampling.engine.sources import source_for
from inma_jax.sampling.engine.thinned_field import is_drawable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """The program works out at run time whatever is None here."""

    plan: Plan | None
    method: Method | None = dataclasses.field(metadata={"static": True})
    burn_in: BurnIn | None = dataclasses.field(metadata={"static": True})
    tables: Any = None
    trips: Trips | None = dataclasses.field(default=None, metadata={"static": True})


@standard_promotion
def prepare(model: Model, burn_in: Any = None) -> Recipe:
    """Check the model, and choose its method. Joint tables come with it."""
    # The plan checks a plain model's ranges too, and is kept.
    if not isinstance(model, INMA) or is_traced(model):
        check_model(model)
    if model.batch_shape:
        raise ValueError(
            f"model is a batch of shape {model.batch_shape}; use jax.vmap to simulate each member"
        )
    if burn_in is not None and not isinstance(model, INAR):
        raise ValueError("burn_in is for INAR models: an INMA field is exact without one")
    burn_in = choose_burn_in(model, burn_in) if isinstance(model, INAR) else None
    added = model.added if isinstance(model, Thinned) else None
    if not (added is None or is_traced(added) or is_drawable(jax.tree.map(np.asarray, added))):
        raise ValueError("the added counts could overflow int32 (2,147,483,647)")
    field = model.field
    if is_traced(field):
        return Recipe(None, None, burn_in)
    plan, tables = _settled(field)
    method = Method(int(plan.method))
    if method == Method.NONE:
        check_model(model)
        raise ValueError(f"counts could overflow int32 (2,147,483,647) under {field!r}")
    if method == Method.REJECTION and type(field.innovations).draw is Innovations.draw:
        raise ValueError(
            f"{field.innovations!r} needs a draw method for counts above 2**20, or too large for "
            "the tables of a wide window"
        )
    return Recipe(plan if tables is None else None, method, burn_in, tables)


@standard_promotion
def with_tables(recipe: Recipe, model: Model, seed: Array) -> Recipe:
    """The recipe with a concrete model's tables, which are built on first use and kept."""
    field, device = model.field, jax.default_device.value
    # In a trace or under a mesh, an array on a device would not be free to go where it is used.
    on_host = is_traced(seed) or not jax.sharding.get_abstract_mesh().empty
    if isinstance(tables := recipe.tables, JointTables):
        # An accelerator would wait for the host at each turn of a loop of unknown length. On a
        # CPU such a loop costs nothing, and lets one program serve a whole sweep.
        if not on_host and jax.default_backend() == "cpu":
            return recipe
        trips = Trips(*map(int, Trips.of(tables)))
        tables = trimmed(tables) if on_host else _joint_on_device(field, device)
        return Recipe(None, recipe.method, None, tables, trips)
    if on_host or recipe.method in (None, Method.REJECTION):
        return recipe
    return dataclasses.replace(recipe, tables=_source_on_device(field, recipe.method, device))


@as_one_array
def _plan_and_chain(field: INMA) -> tuple[Plan, Chain]:
    plan = make_plan(field)
    with jax.enable_x64(True):
        return plan, Chain.of(as_float64(field))


@kept
def _settled(field: INMA | INAR) -> tuple[Plan, JointTables | None]:
    with concretely():
        if not (isinstance(field, INMA) and is_joint(field)):
            return jax.tree.map(np.asarray, make_plan(field)), None
        plan, chain = _plan_and_chain(field)
    return plan, build_on_host(chain, field.thinning) if plan.method == Method.TABLE else None


@kept
def _joint_on_device(field: INMA, _: Any) -> JointTables:
    with concretely():
        return jax.device_put(_settled(field)[1])


_compiled_source = jit(source_for, static_argnums=2)


@kept
def _source_on_device(field: INMA | INAR, method: Method, _: Any) -> Any:
    with concretely():  # By way of the host, so that the tables are bound to no device.
        return _compiled_source(jax.tree.map(np.asarray, field), _settled(field)[0], method)
