"""Policies as tensors and plain settings, which is all that a file or a checkpoint may hold."""

from typing import Any

from ris_lightning.arrays import Array
from ris_lightning.errors import require
from ris_lightning.features import Features
from ris_lightning.policies.base import ActingPolicy
from ris_lightning.policies.clone import Anchoring, Clone, TableBody, Wiring
from ris_lightning.policies.network import CategoricalPolicy, GaussianPolicy, Network
from ris_lightning.policies.own_body import OwnBody
from ris_lightning.policies.tabular import TabularPolicy

Tensors = dict[str, Array]
Settings = dict[str, Any]
NETWORK_SETTINGS = ("activation", "obs_clip", "one_hot_input")
# Stored apart and only if they are set, so that other clones keep their format and fingerprint.
LATER_FEATURE_SETTINGS = ("action_columns", "time_units")


def _present(**tensors: Array | None) -> Tensors:
    return {name: tensor for name, tensor in tensors.items() if tensor is not None}


def _under(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def _within(prefix: str, tensors: Tensors) -> Tensors:
    start = f"{prefix}."
    return {name.removeprefix(start): t for name, t in tensors.items() if name.startswith(start)}


def pack(policy: ActingPolicy) -> tuple[Tensors, Settings]:
    if isinstance(policy, TabularPolicy):
        labels = {"states": policy.state_labels, "actions": policy.action_labels}
        return {"table": policy.table}, {"kind": "tabular", **labels}
    if isinstance(policy, Clone):
        return _pack_clone(policy)
    if not isinstance(policy, GaussianPolicy | CategoricalPolicy):
        raise TypeError(f"A {type(policy).__name__} has no stored form.")
    tensors, settings = _pack_network(policy.network)
    if isinstance(policy, CategoricalPolicy):
        return tensors, settings | {"kind": "categorical", "epsilon": policy.epsilon}
    tensors |= _present(log_std=policy.log_std, squash=policy.squash)
    return tensors, settings | {"kind": "gaussian", **({"sure": True} if policy.sure else {})}


def unpack(tensors: Tensors, settings: Settings, trust: bool = False) -> ActingPolicy:
    if settings["kind"] == "tabular":
        labels = tuple(settings["states"]), tuple(settings["actions"])
        return TabularPolicy(tensors["table"], *labels)
    if settings["kind"] == "clone":
        return _unpack_clone(tensors, settings, trust)
    network = _unpack_network(tensors, settings)
    if settings["kind"] == "categorical":
        return CategoricalPolicy(network, settings["epsilon"])
    return GaussianPolicy(
        network, tensors.get("log_std"), tensors.get("squash"), "sure" in settings
    )


def _pack_network(network: Network) -> tuple[Tensors, Settings]:
    tensors = _present(obs_mean=network.obs_mean, obs_std=network.obs_std)
    for index, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        tensors |= {f"weight.{index}": weight, f"bias.{index}": bias}
    settings = {key: getattr(network, key) for key in NETWORK_SETTINGS}
    if network.output_clip is not None:  # left out otherwise, so that fingerprints stay the same
        settings["output_clip"] = network.output_clip
    return tensors, settings


def _unpack_network(tensors: Tensors, settings: Settings) -> Network:
    layers = range(sum(name.startswith("weight.") for name in tensors))
    return Network(
        weights=tuple(tensors[f"weight.{index}"] for index in layers),
        biases=tuple(tensors[f"bias.{index}"] for index in layers),
        obs_mean=tensors.get("obs_mean"),
        obs_std=tensors.get("obs_std"),
        output_clip=settings.get("output_clip"),
        **{key: settings[key] for key in NETWORK_SETTINGS},
    )


def pack_wiring(wiring: Wiring) -> tuple[Tensors, Settings]:
    tensors = _present(contexts=wiring.contexts)
    settings: Settings = {
        "features": wiring.features.to_dict(),
        "labels": list(wiring.labels),
        "blind": wiring.blind,
    }
    for key in LATER_FEATURE_SETTINGS:
        if value := settings["features"].pop(key):
            settings[key] = value
    if (anchoring := wiring.anchoring) is not None:
        settings["is_behavior"] = anchoring.is_behavior
        for role, policy in (("anchor", anchoring.anchor), ("towards", anchoring.towards)):
            if policy is not None:
                own, settings[role] = pack(policy)
                tensors |= _under(role, own)
    return tensors, settings


def unpack_wiring(tensors: Tensors, settings: Settings) -> Wiring:
    anchor, towards = (
        unpack(_within(role, tensors), settings[role]) if role in settings else None
        for role in ("anchor", "towards")
    )
    later = {key: settings.get(key, []) for key in LATER_FEATURE_SETTINGS}
    return Wiring(
        Features.from_dict(settings["features"] | later),
        tuple(settings["labels"]),
        tensors.get("contexts"),
        None if anchor is None else Anchoring(anchor, towards, settings["is_behavior"]),
        settings["blind"],
    )


def _pack_clone(clone: Clone) -> tuple[Tensors, Settings]:
    tensors, settings = pack_wiring(clone.wiring)
    body = clone.body
    if isinstance(body, Network):
        own, settings["network"] = _pack_network(body)
    elif isinstance(body, OwnBody):
        own = body.tensors()
        settings["own_body"] = body.recipe
    else:
        assert isinstance(body, TableBody)
        own = {"logits": body.logits}
    tensors |= _under("body", own) | _present(log_std=clone.log_std, slopes=clone.slopes)
    return tensors, settings | {"kind": "clone", "sure": clone.sure}


def _unpack_clone(tensors: Tensors, settings: Settings, trust: bool) -> Clone:
    own = _within("body", tensors)
    body: Any
    if "network" in settings:
        body = _unpack_network(own, settings["network"])
    elif "own_body" in settings:
        require(
            trust,
            f"This policy's body is the class {settings['own_body']['class_path']}, and opening it "
            "runs that code. Pass --trust, or trust=True, if you trust the file.",
        )
        body = OwnBody.rebuilt(settings["own_body"], own)
    else:
        body = TableBody(own["logits"])
    wiring = unpack_wiring(tensors, settings)
    return Clone(wiring, body, tensors.get("log_std"), tensors.get("slopes"), settings["sure"])
