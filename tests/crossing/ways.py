"""The ways to call a layer. Each returns what the case reads, and the gradients of a loss on it."""

import dataclasses
import io
import pickle
import warnings

import torch
from torch.utils.data import default_collate

from torch_mcp import RecedingHorizon, SparseValues, check_local_nash, find_equilibria

from ..exported import InC, instances


class Call:
    """`loss` maps what is read to a number, and `leaves` are where its gradients are wanted."""

    def __init__(self, case, make_layer, options, params, init, loss, request):
        self.case, self.make_layer, self.options = case, make_layer, options
        self.params, self.init, self.loss, self.request = params, init, loss, request
        self.places = [k for k, x in enumerate(params) if getattr(x, "requires_grad", False)]
        self.leaves = [*(params[k] for k in self.places), *case.weights]

    def with_gradients(self, found):
        return found, torch.autograd.grad(self.loss(found), self.leaves, materialize_grads=True)


class Model(torch.nn.Module):
    """It takes the tensors among the parameters, and holds the captured weights."""

    def __init__(self, call):
        super().__init__()
        self.layer, self.read, self.init = call.make_layer(), call.case.read, call.init
        self.network = call.case.network if call.case.weights else None
        self.others = [None if torch.is_tensor(x) else x for x in call.params]
        self.example = tuple(x for x in call.params if torch.is_tensor(x))

    def forward(self, *tensors):
        rest = iter(tensors)
        params = [next(rest) if x is None else x for x in self.others]
        return self.read(self.layer(*params, init=self.init))


def eager(call):
    return call.with_gradients((model := Model(call))(*model.example))


def under_func(call):
    """Forward mode under `vmap`, and reverse mode for the weights."""
    layer, read = call.make_layer(), call.case.read

    def loss(*leaves):
        given = dict(zip(call.places, leaves, strict=True))
        found = read(layer(*(given.get(k, x) for k, x in enumerate(call.params)), init=call.init))
        return call.loss(found), found

    leaves = call.leaves[: len(call.places)]
    slopes, found = torch.func.jacfwd(loss, tuple(range(len(leaves))), has_aux=True)(*leaves)
    return found, [*slopes, *call.with_gradients(found)[1][len(leaves) :]]


def compiled(call):
    torch.compiler.reset()
    model = Model(call)
    return call.with_gradients(
        torch.compile(model, backend="aot_eager", fullgraph=True)(*model.example)
    )


def exported(call):
    model, file = Model(call), io.BytesIO()
    torch.export.save(torch.export.export(model, model.example), file)
    loaded = torch.export.load(file).module()
    call.leaves[len(call.places) :] = loaded.parameters()
    return call.with_gradients(loaded(*model.example))


def stored(call):
    layer, weights = pickle.loads(pickle.dumps((call.make_layer(), call.case.weights)))
    call.leaves[len(call.places) :] = weights
    return call.with_gradients(call.case.read(layer(*call.params, init=call.init)))


def searched(call):
    found = find_equilibria(call.make_layer(), *call.params, most=2)
    assert not found.solved[:, 1].any(), "it found a second solution"
    return call.with_gradients(call.case.read(found[:, 0]))


def checked(call):
    layer = call.make_layer()
    solution = layer(*call.params, init=call.init)
    assert check_local_nash(layer, solution, *call.params).passed[solution.solved].all()
    return call.with_gradients(call.case.read(solution))


def collated(call):
    """Taken apart and put together again, and then the start of a call that has nothing to do."""
    layer = call.make_layer()
    whole = layer(*call.params, init=call.init)
    backwards = torch.cat([default_collate([whole[2], whole[1]]), torch.stack([whole[0]])])
    joined = torch.where(torch.tensor([False, True, False]), whole.detach(), backwards[[2, 1, 0]])
    joined = torch.where(torch.tensor([True, False, True]), joined, backwards)
    assert layer(*call.params, init=joined).iterations.equal(
        layer(*call.params, init=whole).iterations
    )
    return call.with_gradients(call.case.read(joined))


def moved(x, device):
    if isinstance(x, SparseValues):
        return SparseValues(x.indices.to(device), x.values.to(device), x.shape)
    return x.to(device)


def on_a_gpu(call):
    device = call.request.getfixturevalue("cupy").memory.device
    layer = call.make_layer(backend=call.options.get("backend", "cuda"))
    params = [moved(x, device) for x in call.params]
    init = call.init and call.init.to(device)
    return call.with_gradients(call.case.read(layer(*params, init=init)).cpu())


def in_c(call):
    """Captured weights are frozen there, so they have no gradient."""
    layer, call.case.weights = call.make_layer(), ()
    del call.leaves[len(call.places) :]
    robot = call.request.getfixturevalue("export")(layer, *next(instances(call.params)))
    z = InC.apply(robot, *call.params)
    return call.with_gradients(call.case.read(dataclasses.replace(layer(*call.params), z=z)))


STEPS = 2


def rolled_out(call):
    planner = RecedingHorizon(call.case.problem, **call.options)
    named = zip(call.case.problem.params, call.params, strict=True)
    with warnings.catch_warnings():  # at rest on a bound, a leader's rows are all rounding error
        if call.case.has["leader"]:
            warnings.filterwarnings("ignore", ".* solved but inexact")
        rollout = planner(*(x for name, x in named if name != "previous_control"), steps=STEPS)
    return call.with_gradients(rollout.states[:, 1:].flatten(1).nan_to_num())


def roll_out_by_hand(scene, layer, params):
    """The states that `rolled_out` should reach."""
    named, found = dict(zip(scene.problem.params, params, strict=True)), []
    if "previous_control" in named:
        named["previous_control"] = torch.zeros_like(named["previous_control"])
    for _ in range(STEPS):
        plan, state = layer(**named), named["initial_state"]
        likeliest = (lambda x: x[:, 1]) if "belief" in named else (lambda x: x)
        after = torch.stack([likeliest(x)[:, 0] for x in plan.states], 1)
        after = after.where(named["present"][..., None], state) if "present" in named else after
        found.append(after)
        named["initial_state"] = after
        if "path" in named:
            named["path"] = torch.cat([named["path"][:, 1:], named["path"][:, -1:]], 1)
        if "previous_control" in named:
            named["previous_control"] = torch.stack([likeliest(u)[:, 0] for u in plan.controls], 1)
    return torch.stack(found, 1).flatten(1).nan_to_num()  # an absent agent keeps its NaN


RESET = torch.tensor([True, False, True])


def with_resets(call):
    """The instances that are reset take the cold plan's steps, and the other the warm plan's."""
    planner = RecedingHorizon(call.case.problem, **call.options)
    named = dict(zip(call.case.problem.params, call.params, strict=True))
    applied = named.pop("previous_control", None)
    cold = planner.plan(*named.values())
    history = {"previous": cold.detach(), "previous_control": applied}
    warm = planner.plan(*named.values(), **history)
    mixed = planner.plan(*named.values(), **history, reset=RESET).solution
    expected = torch.where(RESET, cold, warm).solution
    assert mixed.iterations.equal(expected.iterations) and mixed.z.equal(expected.z)
    return call.with_gradients(call.case.read(mixed))


def reset_by_hand(scene, layer, params):
    named = dict(zip(scene.problem.params, params, strict=True))
    if "previous_control" in named:
        named["previous_control"] = named["previous_control"] * ~RESET[:, None, None]
    return scene.read(layer(**named))


BY_HAND = {"RecedingHorizon": roll_out_by_hand, "reset": reset_by_hand}
WAYS = {
    "eager": eager,
    "torch.func": under_func,
    "compile": compiled,
    "export": exported,
    "pickle": stored,
    "find_equilibria": searched,
    "check_local_nash": checked,
    "RecedingHorizon": rolled_out,
    "reset": with_resets,
    "collate": collated,
    "cuda": on_a_gpu,
    "export_c": in_c,
}
