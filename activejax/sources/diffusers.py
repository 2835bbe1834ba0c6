"""`from_diffusers`: a target from an unconditional pipeline that works on pixels."""

import contextlib
import hashlib
import json
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from activejax.base import checks
from activejax.base.pytree import replace
from activejax.base.user_cache import cache_folder
from activejax.base.version import __version__
from activejax.densities.target import Target
from activejax.sources.keeping import copied_module
from activejax.sources.score import from_score, wrapped_model
from activejax.storage.files import PathLike, is_path
from activejax.storage.objects import load, save

if TYPE_CHECKING:
    from diffusers import DiffusionPipeline

_PREDICTS = {"epsilon": "noise", "v_prediction": "v", "sample": "clean"}
_OF_BETAS = {"beta_start", "beta_end", "beta_schedule", "trained_betas", "rescale_betas_zero_snr"}
_OF_SCHEDULE = {"num_train_timesteps", *_OF_BETAS}
_WANTED = "Only an unconditional pipeline on pixels can be used, with a UNet2DModel and a scheduler that has betas."


def from_diffusers(path_or_pipeline: "PathLike | DiffusionPipeline") -> Target:
    """A target from a diffusers pipeline, such as a `DDPMPipeline`. Samples are in its own range and axis order.

    What its self-check measures is kept in the user's cache folder, so the same weights are checked only once.

    Args:
        path_or_pipeline: the pipeline, the folder that `save_pretrained` made, or a model's name on the Hugging Face
            hub, such as "google/ddpm-cifar10-32". Only safetensors are read.
    """
    diffusers = checks.optional("diffusers", "from_diffusers", "diffusers torch")
    if is_path(path_or_pipeline):
        folder = _downloaded(str(path_or_pipeline)) if is_hub_name(path_or_pipeline) else Path(path_or_pipeline)
        unet, config = _opened(folder, diffusers)
    elif (parts := getattr(path_or_pipeline, "components", None)) is not None:
        parts = {name: getattr(part, "_orig_mod", part) for name, part in parts.items()}  # from under torch.compile
        _check_parts({name: type(part).__name__ for name, part in parts.items() if part is not None})
        unet, config = parts["unet"], {**parts["scheduler"].config, "_class_name": type(parts["scheduler"]).__name__}
    else:
        raise ValueError(f"Pass a pipeline or its folder, not a {type(path_or_pipeline).__name__}. Or use from_score.")
    if unet.config.get("num_class_embeds") or unet.config.get("class_embed_type"):
        raise ValueError(f"This U-Net is class-conditional. {_WANTED} Fix a class in your own module, for from_score.")
    predicts = _PREDICTS.get(config.get("prediction_type", "epsilon"))
    if "beta_schedule" not in config or predicts is None or config.get("use_flow_sigmas"):
        raise ValueError(f"Its {config.get('_class_name', 'scheduler')} is of another kind. {_WANTED}")
    if config.get("timestep_type") == "continuous" or unet.config.get("time_embedding_type") == "fourier":
        raise ValueError("This pipeline's time is continuous, not in whole steps. Give its U-Net to from_score.")
    unet = _on_accelerator(unet)
    channels, size = unet.config.in_channels, unet.config.sample_size
    if size is None or unet.config.out_channels not in (channels, 2 * channels):
        raise ValueError(f"This U-Net has no sample_size, or gives other channels than it takes. {_WANTED}")
    try:
        scheduler = diffusers.DDPMScheduler(**{name: config[name] for name in _OF_SCHEDULE & config.keys()})
    except NotImplementedError as error:
        raise ValueError(f"Its betas cannot be worked out: {error}. Use from_score, with alpha_bar.") from None
    model = unet if unet.config.out_channels == channels else _without_variance(unet, channels)
    shape, alpha_bar = (channels, *np.broadcast_to(size, 2).tolist()), np.cumprod(1 - scheduler.betas.double().numpy())
    record = _record_of_check(unet, predicts, alpha_bar)
    with contextlib.suppress(OSError, ValueError):
        return replace(load(record), model=wrapped_model(model, None, math.prod(shape), shape, True))
    with checks.noting_warnings() as doubts:
        target = from_score(model, shape=shape, predicts=predicts, alpha_bar=alpha_bar)
    target = replace(target, value_range=np.array([-1.0, 1.0]))
    if not doubts:  # a doubtful model is checked, and warned of, each time
        with contextlib.suppress(OSError, ValueError):
            save(record, replace(target, model=None))
    return target


def _record_of_check(unet: Any, predicts: str, alpha_bar: np.ndarray) -> Path:
    """The file that keeps what the self-check measured. Its name depends on all that the check does."""
    import torch

    settings = {name: value for name, value in unet.config.items() if not name.startswith("_")}
    digest = hashlib.sha256(repr((__version__, sorted(settings.items()), predicts)).encode() + alpha_bar.tobytes())
    for name, weight in unet.state_dict().items():
        digest.update(name.encode())
        digest.update(weight.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy())
    return cache_folder() / "checked" / f"{digest.hexdigest()[:32]}.aj"


def is_hub_name(given: object) -> bool:
    """Of the form owner/model. What is or could be a folder here comes first."""
    is_formed = isinstance(given, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", given) is not None
    return is_formed and not os.path.exists(os.path.dirname(str(given)))


def _downloaded(name: str) -> Path:
    import huggingface_hub as hub

    # The network's weights are fetched only once the index shows a pipeline that can be used.
    try:
        folder = Path(hub.snapshot_download(name, allow_patterns=["*.json"]))
        if not (folder / "model_index.json").is_file():
            raise ValueError(f"{name} on the hub is no diffusers pipeline. {_WANTED}")
        _check_index(json.loads((folder / "model_index.json").read_text(encoding="utf-8-sig")))
        return Path(hub.snapshot_download(name, allow_patterns=["*.json", "*.safetensors"]))
    except hub.errors.LocalEntryNotFoundError:
        raise ValueError(
            f"{name} is no folder here, and the Hugging Face hub cannot be reached or refuses it. "
            "Check the name and the network, or pass the folder of a copy."
        ) from None
    except hub.errors.HfHubHTTPError as error:
        raise ValueError(
            f"{name} is no folder here, and the Hugging Face hub answers {error.response.status_code} for it. "
            "Check the name, or log in if the model is private."
        ) from None


def _check_index(index: Mapping[str, Any]) -> None:
    _check_parts({name: entry[1] for name, entry in index.items() if isinstance(entry, list) and entry[-1]})


def _on_accelerator(unet: Any) -> Any:
    """A copy on torch's GPU, if it has one and the U-Net is not on it yet."""
    import torch

    device = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None
    if device == "cuda":  # JAX otherwise takes three quarters of the GPU's memory, when it is first used
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return unet if device is None or unet.device.type != "cpu" else copied_module(unet).to(device)


def _without_variance(unet: Any, channels: int) -> Any:
    import torch

    class Prediction(torch.nn.Sequential):
        def forward(self, x: Any, step: Any) -> Any:
            return self[0](x, step).sample[:, :channels]

    return Prediction(unet)


def _check_parts(parts: Mapping[str, str]) -> None:
    if others := [f"{name} ({kind})" for name, kind in parts.items() if name not in ("unet", "scheduler")]:
        raise ValueError(f"This pipeline also has {', '.join(others)}. {_WANTED}")
    if parts.get("unet") != "UNet2DModel":
        raise ValueError(f"This pipeline's network is {parts.get('unet', 'missing')}. {_WANTED}")


def _opened(folder: Path, diffusers: ModuleType) -> tuple[Any, dict[str, Any]]:
    def found(part: str, name: str) -> Path:
        """Early pipelines keep all their files at the top."""
        for path in (folder / part / name, folder / name):
            if path.is_file():
                return path
        raise FileNotFoundError(f"{folder} has no {name}, so it is no saved pipeline. Make one with save_pretrained.")

    def config(part: str, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(found(part, name).read_text(encoding="utf-8-sig")))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{found(part, name)} is damaged ({error}). Save the pipeline again.") from None

    _check_index(config("", "model_index.json"))
    home = found("unet", "config.json").parent
    if not any(home.glob("*.safetensors")):
        raise ValueError(f"{home} has no safetensors, and pickled weights are never read. Use safe_serialization=True.")
    options: dict[str, object] = {"use_safetensors": True, "local_files_only": True, "low_cpu_mem_usage": False}
    variants = {re.sub(r"-\d+-of-\d+", "", path.stem).partition(".")[2] for path in home.glob("*.safetensors")}
    options |= {} if "" in variants else {"variant": min(variants)}
    try:
        return diffusers.UNet2DModel.from_pretrained(home, **options), config("scheduler", "scheduler_config.json")
    except (OSError, RuntimeError) as error:
        raise ValueError(f"The pipeline in {folder} cannot be read ({error}). Save it again.") from None
